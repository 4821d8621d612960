"""A condition such as `x[0] > 1` as the margin `x[0] − 1`, which also tells how near a path came between two steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SIGNS = {"gt": 1, "ge": 1, "greater": 1, "greater_equal": 1, "lt": -1, "le": -1, "less": -1, "less_equal": -1}
_ON_MARGINS: dict[str, Callable[..., Tensor]] = {
    "or": torch.maximum,
    "and": torch.minimum,
    "invert": torch.neg,
    "not": torch.neg,
    "any": torch.amax,
    "all": torch.amin,
}


class _Margins(TorchFunctionMode):
    """Notes beside each comparison by how much it holds, and changes no result."""

    def __init__(self) -> None:
        super().__init__()
        self.noted: list[tuple[Tensor, Tensor]] = []
        self.has_branched = False

    def of(self, condition: Any) -> Tensor | None:
        return next((margin for noted, margin in self.noted if noted is condition), None)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **kwargs or {}), getattr(function, "__name__", "")
        name = name.strip("_").removeprefix("logical_").removeprefix("bitwise_")
        margins = [margin for argument in args if (margin := self.of(argument)) is not None]
        self.has_branched |= name == "bool"
        if name in _SIGNS and not (margins or kwargs):
            self.noted.append((result, _SIGNS[name] * (args[0] - args[1])))
        elif name in _ON_MARGINS and len(margins) == len(args) and not kwargs:
            self.noted.append((result, _ON_MARGINS[name](*margins)))
        elif name == "getitem" and self.of(args[0]) is not None:
            self.noted.append((result, margins[0][args[1]]))
        return result


def margin_of(condition: Callable[..., Any], *example: Tensor) -> Callable[..., Tensor] | None:
    """A function that is positive just where `condition` holds, if that is made of `<`, `>`, `|`, `&` and `~`."""
    with _Margins() as margins:
        value = condition(*example)
    if margins.has_branched or margins.of(value) is None:
        return None

    def signed(*arguments: Tensor) -> Tensor:
        with _Margins() as margins:
            holds = condition(*arguments)
        margin = margins.of(holds)
        assert margin is not None
        margin = margin.to(arguments[-1].dtype.to_real())
        return torch.where(holds, margin.clamp(min=torch.finfo(margin.dtype).tiny), margin)

    return signed
