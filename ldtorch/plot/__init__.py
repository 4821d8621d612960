from typing import Any

from ldtorch._exports import find


def __getattr__(name: str) -> Any:
    globals()[name] = value = find(__name__, name)
    return value
