"""From a file to libSBML's model, by way of plain XML that libSBML is known to read well."""

import gzip
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from ldtorch.errors import InputError

# The largest kinetic models in use are a few megabytes, and libSBML needs some fifty times a file's size in memory.
MAX_BYTES = 2**25
# libSBML recurses once a level, and a deep enough file would overflow its stack.
_MAX_DEPTH = 200
_CORE = re.compile(r"http://www\.sbml\.org/sbml/level[23](/version\d+)?(/core)?")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
_COMMENTARY = ("notes", "annotation", "annotation-xml")
_TOKENS = ("cn", "ci", "csymbol")
# libSBML reads a number in a formula up to its first wrong character.
_WHOLE, _DECIMAL = r"\s*[+-]?[0-9]+\s*", r"\s*[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?\s*"
_NUMBERS = {
    "real": _DECIMAL,
    "integer": _WHOLE,
    "e-notation": f"{_DECIMAL}<sep/>{_WHOLE}",
    "rational": f"{_WHOLE}<sep/>{_WHOLE}",
}


@dataclass(frozen=True)
class Document:
    """A file that libSBML has read without an error."""

    owner: Any
    """libSBML's document, which frees the model when it is dropped."""
    model: Any
    unmarked: frozenset[str]
    """The reactions that do not say whether they are reversible. In Level 2 that means that they are."""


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
    """Read and check the file at `path`, and flatten it if it is hierarchical."""
    with tempfile.TemporaryDirectory() as folder:
        owner, plain = _Files(Path(folder)).read(Path(os.path.expanduser(path)))
        if owner.getModel() is None:
            raise InputError("there is no <model> in it.")
        if plain.is_hierarchical:
            _flatten(owner)
    return Document(owner, owner.getModel(), frozenset(plain.unmarked))


class _Files:
    """Reads a file, and leaves checked copies of those that it refers to in a `folder`, for libSBML to find."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.copies = folder, dict[Path, Path]()

    def read(self, path: Path) -> tuple[Any, "_PlainXml"]:
        plain = _PlainXml(_content(path), lambda source: self._copy(path.parent, source))
        owner = import_libsbml().readSBMLFromString("".join(plain.parts))
        _refuse_errors(owner)
        owner.setLocationURI(f"file:{self.folder / 'model.xml'}")
        return owner, plain

    def _copy(self, beside: Path, source: str) -> str:
        path = (beside / unquote(re.sub("^file:(//)?", "", source))).resolve()
        if path not in self.copies:
            copy = self.copies[path] = self.folder / f"{len(self.copies)}.xml"
            try:
                copy.write_text("".join(self.read(path)[1].parts), "utf-8")
            except InputError as error:
                raise InputError(f"it takes a model from the file {source:.200}: {error}") from None
        return self.copies[path].name


def _flatten(owner: Any) -> None:
    libsbml = import_libsbml()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    if owner.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _refuse_errors(owner, passed=libsbml.CompModelFlatteningFailed)
        raise InputError("libSBML cannot flatten its submodels. Export it as core SBML.")


def _refuse_errors(owner: Any, passed: int | None = None) -> None:
    for index in range(owner.getNumErrors()):
        problem = owner.getError(index)
        if problem.getSeverity() >= import_libsbml().LIBSBML_SEV_ERROR and problem.getErrorId() != passed:
            # The specification's rule comes first, and what broke it last.
            detail = problem.getMessage().strip().splitlines()[-1].strip()
            raise InputError(f"line {problem.getLine()} is not valid SBML: {problem.getShortMessage()}. {detail:.300}")


def _content(path: Path) -> bytes:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{getattr(error, 'strerror', None) or error}. Give the path of an SBML file.") from error
    if len(content) > MAX_BYTES:
        raise InputError(f"it is too large, at over {MAX_BYTES // 2**20} MiB. Strip its notes and annotations.")
    if content.startswith((b"PK", b"\x1f\x8b", b"BZh")):
        raise InputError("it is an archive. Unpack it, or end its name in .gz if it is gzipped.")
    return re.sub(rb"\A(\xef\xbb\xbf)?[ \t\r\n]+(?=<\?xml)", b"", content)


class _PlainXml:
    """The same document, line for line, with no prefixes, comments, notes or optional packages, in any encoding.

    The package of hierarchical models stays. `locate` gives what is to stand for the source of an external one.
    """

    def __init__(self, content: bytes, locate: Callable[[str], str]) -> None:
        self.parts = ['<?xml version="1.0" encoding="UTF-8"?>']
        self.unmarked: set[str] = set()
        self.is_hierarchical, self._locate = False, locate
        self._number = 0, dict[str, str]()  # the first part within the latest <cn>, and its attributes
        self._is_in_token = False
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
        elif self._open[-1] is None or name in _COMMENTARY or space not in ("", self._open[0], _MATHML, _COMP):
            self._open.append(None)
            return
        if space == _COMP:
            own = {re.sub(f"^{_COMP} ", "comp:", key): value for key, value in attributes.items()}
            own |= {key: self._locate(own[key]) for key in ("source", "comp:source") if key in own}
            name, self.is_hierarchical = f"comp:{name}", self.is_hierarchical or name == "submodel"
        else:
            own = {key.removeprefix(f"{space} "): value for key, value in attributes.items()}
            own["xmlns"] = space
        if f"{_COMP} required" in own:
            own |= {"xmlns:comp": _COMP, "comp:required": "true"}
        if name == "reaction" and "reversible" not in own:
            self.unmarked.add(own.get("id", ""))
        self._is_in_token |= name in _TOKENS
        if name == "cn":
            self._number = len(self.parts) + 1, own
        if self._open and space == self._open[-1]:
            own.pop("xmlns", None)
        written = "".join(f" {key}={quoteattr(value)}" for key, value in own.items() if " " not in key)
        behind, self._line = self._parser.CurrentLineNumber - self._line, self._parser.CurrentLineNumber
        self.parts.append("\n" * behind + f"<{name}{written}>")
        self._open.append(space)

    def _end(self, qualified: str) -> None:
        name, space = qualified.rpartition(" ")[2], self._open.pop()
        self._is_in_token &= space is None or name not in _TOKENS
        if name == "cn" and space == _MATHML:
            self._check_number(*self._number)
        if space is not None:
            self.parts.append(f"</{'comp:' * (space == _COMP)}{name}>")

    def _check_number(self, first: int, attributes: dict[str, str]) -> None:
        text, kind = "".join(self.parts[first:]).replace("<sep></sep>", "<sep/>"), attributes.get("type", "real")
        if not re.fullmatch(_NUMBERS.get(kind.strip(), ".*"), text, re.ASCII) or attributes.get("base", "10") != "10":
            raise InputError(
                f"line {self._line} has the number {text.strip(' ')!r:.40}, which is not a decimal one of type "
                f"{kind:.20}. Write it as <cn> 2.5 </cn>, with a point and nothing else."
            )

    def _text(self, text: str) -> None:
        if self._open[-1] == _MATHML:
            if text.strip() and not self._is_in_token:
                raise InputError(
                    f"line {self._parser.CurrentLineNumber} has the text {text.strip()!r:.40} between the parts of a "
                    "formula. Put a number within <cn>, and a name within <ci>."
                )
            self.parts.append(escape(text).replace("\n", " "))


def _require_core_sbml(space: str, name: str, attributes: dict[str, str]) -> None:
    if name != "sbml":
        raise InputError(f"its root is <{name:.40}>, not <sbml>. Give an SBML file.")
    if not _CORE.fullmatch(space):
        raise InputError(f"its namespace {space!r:.80} is not that of SBML Level 2 or 3. Convert it to one of those.")
    for key, value in attributes.items():
        if key.endswith(" required") and key != f"{_COMP} required" and value.strip() in ("true", "1"):
            package = key.split(" ")[0]
            raise InputError(f"it requires the package {package:.100}. Flatten or export it to core SBML.")
