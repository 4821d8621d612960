"""Finds a public name in the module whose `__all__` lists it."""

import importlib
import re
from pathlib import Path
from typing import Any


def find(package: str, name: str) -> Any:
    root = Path(__file__).parent
    folder = root.joinpath(*package.split(".")[1:])
    for path in sorted(folder.rglob("*.py")):
        parts = path.relative_to(root).with_suffix("").parts
        if folder == root and parts[0] in ("plot", "examples"):
            continue
        listed = re.search(r"^__all__ = \[(.*?)\]", path.read_text(), re.M | re.S)
        if listed and f'"{name}"' in listed[1]:
            return getattr(importlib.import_module(".".join(("ldtorch", *parts))), name)
    raise AttributeError(name)
