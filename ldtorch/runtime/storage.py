"""Atomic, versioned files of plain tensors and containers."""

import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import torch

from ldtorch.errors import InputError
from ldtorch.runtime.results import from_plain, to_plain

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


def save(result: Any, path: PathLike) -> None:
    """Write a result, or a list or dict of results, to `path`.

    The file appears whole or not at all, and `torch.load(path, weights_only=True)` can read it.
    """
    content = {"format": "ldtorch", "version": FORMAT_VERSION, "content": to_plain(result)}
    target = as_path(path)
    draft = target.parent / f".{target.name}.{uuid.uuid4().hex[:8]}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                torch.save(content, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose a file in a writable folder.") from error


def load(path: PathLike, *, device: torch.device | str = "cpu") -> Any:
    """Read what `save` wrote, with its tensors on `device`. No code in the file is run."""
    source = as_path(path)
    try:
        device = torch.empty(0, device=device).device
    except (TypeError, RuntimeError, AssertionError) as error:
        raise InputError(f'device {device!r:.60} is not one that this machine has. Try "cpu".') from error
    if not source.is_file():
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        with zipfile.ZipFile(source) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum fails")
        stored = torch.load(source, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{source} is truncated, damaged or not written by ldtorch.save. Restore a copy, or compute it again."
        ) from error
    if not (isinstance(stored, dict) and stored.get("format") == "ldtorch" and "content" in stored):
        raise InputError(f"{source} was not written by ldtorch.save. Read it with torch.load instead.")
    if stored.get("version") != FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {stored.get('version')}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade ldtorch."
        )
    return from_plain(stored["content"], device)


def numbered(path: Any, number: int) -> Path | None:
    """The checkpoint of one of several runs that a call makes."""
    return None if path is None else Path(f"{as_path(path)}.{number}")


def as_path(path: Any) -> Path:
    """A file argument as a `Path`."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"A file must be given as a string or a Path, not as a {type(path).__name__}.")
    return Path(path).expanduser()
