"""From a file to libSBML's model, by way of plain XML that libSBML is known to read well."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from ldtorch.errors import InputError

# The largest kinetic models in use are a few megabytes, and libSBML needs some fifty times a file's size in memory.
MAX_BYTES = 2**25
# libSBML recurses once a level, and a deep enough file would overflow its stack.
_MAX_DEPTH = 200
_CORE = re.compile(r"http://www\.sbml\.org/sbml/level[23](/version\d+)?(/core)?")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_COMMENTARY = ("notes", "annotation", "annotation-xml")


@dataclass(frozen=True)
class Document:
    """A file that libSBML has read without an error."""

    owner: Any
    """libSBML's document, which frees the model when it is dropped."""
    model: Any
    marked_reversible: frozenset[str]
    """The reactions that say so themselves. In Level 2 silence means reversible too."""


def import_libsbml() -> Any:
    """The optional module."""
    try:
        import libsbml
    except ImportError as error:
        raise MissingExtra("Reading SBML needs python-libsbml. Install it with pip install 'ldtorch[sbml]'.") from error
    return libsbml


class MissingExtra(InputError, ImportError):
    """An optional dependency is not installed."""


def read_document(path: str | os.PathLike[str]) -> Document:
    """Read and check the file at `path`."""
    libsbml = import_libsbml()
    plain = _PlainXml(_content(path))
    owner = libsbml.readSBMLFromString("".join(plain.parts))
    for index in range(owner.getNumErrors()):
        problem = owner.getError(index)
        if problem.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            # The specification's rule comes first, and what broke it last.
            detail = problem.getMessage().strip().splitlines()[-1].strip()
            raise InputError(f"line {problem.getLine()} is not valid SBML: {problem.getShortMessage()}. {detail:.300}")
    if owner.getModel() is None:
        raise InputError("there is no <model> in it.")
    return Document(owner, owner.getModel(), frozenset(plain.marked_reversible))


def _content(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{error.strerror}. Give the path of an SBML file.") from error
    if len(content) > MAX_BYTES:
        raise InputError(f"it is too large, at over {MAX_BYTES // 2**20} MiB. Strip its notes and annotations.")
    if content.startswith((b"PK", b"\x1f\x8b", b"BZh")):
        raise InputError("it is an archive. Unpack it, and give the path of the SBML file inside.")
    return re.sub(rb"\A(\xef\xbb\xbf)?[ \t\r\n]+(?=<\?xml)", b"", content)


class _PlainXml:
    """The same document, line for line, with no prefixes, comments, notes or optional packages, in any encoding."""

    def __init__(self, content: bytes) -> None:
        self.parts = ['<?xml version="1.0" encoding="UTF-8"?>']
        self.marked_reversible: set[str] = set()
        self._line = 1
        self._open: list[str | None] = []  # the namespace of each open element, or None if it is left out
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._text, self._entity
        try:
            parser.Parse(content, True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise InputError(f"it is not well-formed XML: {error}. Export it again as SBML.") from error

    def _entity(self, name: str, *_: Any) -> None:
        raise InputError(
            f"it declares the XML entity {name!r:.40}, which may expand without limit. Remove its DOCTYPE."
        )

    def _start(self, qualified: str, attributes: dict[str, str]) -> None:
        space, _, name = qualified.rpartition(" ")
        if len(self._open) >= _MAX_DEPTH:
            raise InputError(f"its elements are nested more than {_MAX_DEPTH} deep. Simplify the formula.")
        if not self._open:
            _require_core_sbml(space, name, attributes)
        elif self._open[-1] is None or name in _COMMENTARY or space not in ("", self._open[0], _MATHML):
            self._open.append(None)
            return
        own = {key.removeprefix(f"{space} "): value for key, value in attributes.items()}
        if name == "reaction" and own.get("reversible", "").strip() in ("true", "1"):
            self.marked_reversible.add(own.get("id", ""))
        if not self._open or space != self._open[-1]:
            own["xmlns"] = space
        written = "".join(f" {key}={quoteattr(value)}" for key, value in own.items() if " " not in key)
        behind, self._line = self._parser.CurrentLineNumber - self._line, self._parser.CurrentLineNumber
        self.parts.append("\n" * behind + f"<{name}{written}>")
        self._open.append(space)

    def _end(self, qualified: str) -> None:
        if self._open.pop() is not None:
            self.parts.append(f"</{qualified.rpartition(' ')[2]}>")

    def _text(self, text: str) -> None:
        if self._open[-1] == _MATHML:
            self.parts.append(escape(text).replace("\n", " "))


def _require_core_sbml(space: str, name: str, attributes: dict[str, str]) -> None:
    if name != "sbml":
        raise InputError(f"its root is <{name:.40}>, not <sbml>. Give an SBML file.")
    if not _CORE.fullmatch(space):
        raise InputError(f"its namespace {space!r:.80} is not that of SBML Level 2 or 3. Convert it to one of those.")
    for key, value in attributes.items():
        if key.endswith(" required") and value.strip() in ("true", "1"):
            package = key.split(" ")[0]
            raise InputError(f"it requires the package {package:.100}. Flatten or export it to core SBML.")
