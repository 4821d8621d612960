"""When triggers change between two reactions. They are piecewise linear in the time, so that is solved exactly."""

from collections.abc import Callable
from operator import add, mul, sub, truediv
from typing import NamedTuple

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.parts.events import SAME_MOMENT
from ldtorch.models.sbml.operations import choose
from ldtorch.models.sbml.program import RELATIONS, Program, Slot, Value, sources


class Line(NamedTuple):
    """`slope · time + offset`, where both stay as they are until the next moment or reaction."""

    slope: Value
    offset: Value


_ZERO = Line(0.0, 0.0)


class Timetable:
    """Collects the `moments` at which conditions change, as functions of the present time and state."""

    def __init__(self, program: Program) -> None:
        self.program, self.moments = program, dict[Value, None]()

    def add(self, condition: Value) -> Value:
        """The same `condition`, written so that it changes at the very moments that are noted for it."""
        lines: dict[Value, Line] = {self.program.time: Line(1.0, 0.0)}
        for slot in sources(condition):
            if slot.timed and slot.step:
                lines[slot] = self._line(slot.step[0], *(lines.get(one, Line(0.0, one)) for one in slot.step[1]))
        return self._line(torch.ne, lines[condition], _ZERO).offset if condition in lines else condition

    def _line(self, operation: Callable[..., Tensor], *lines: Line) -> Line:
        apply, line, first, last = self.program.apply, self._line, lines[0], lines[-1]
        slopes, offsets = zip(*lines, strict=True)
        is_flat = [not isinstance(slope, Slot) and slope == 0 for slope in slopes]
        if all(is_flat):
            return Line(0.0, apply(operation, *offsets))
        if operation in (add, sub):
            return Line(apply(operation, *slopes), apply(operation, *offsets))
        if operation in (mul, truediv) and is_flat[1]:
            return Line(apply(operation, first.slope, last.offset), apply(operation, *offsets))
        if operation is mul and is_flat[0]:
            return line(mul, last, first)
        if operation is choose and is_flat[1]:
            return Line(apply(choose, first.slope, offsets[1], last.slope), apply(choose, *offsets))
        if operation in RELATIONS.values():
            return Line(0.0, apply(operation, self._gap(line(sub, first, last), 0.0), 0.0))
        if operation in (torch.floor, torch.ceil):
            nearest = apply(torch.round, apply(add, apply(mul, first.slope, self.program.time), first.offset))
            self._gap(first, apply(add, nearest, apply(torch.sign, first.slope)))
            return Line(0.0, apply(add, nearest, apply(operation, apply(_half_sign, self._gap(first, nearest)))))
        if operation is torch.trunc:
            return line(choose, line(torch.floor, first), line(torch.ge, first, _ZERO), line(torch.ceil, first))
        if operation is torch.fmod:
            return line(sub, first, line(mul, last, line(torch.trunc, line(truediv, first, last))))
        if operation is torch.abs:
            return line(torch.maximum, first, line(sub, _ZERO, first))
        if operation in (torch.maximum, torch.minimum):
            return line(choose, first, line(torch.ge if operation is torch.maximum else torch.le, first, last), last)
        raise InputError(
            "the trigger is not piecewise linear in the time, so its moments cannot be found exactly. Compare the time "
            "itself, or its remainder in a period, with a value."
        )

    def _gap(self, line: Line, level: Value) -> Value:
        """How far a `line` is above a `level`. The moment at which they meet is noted."""
        apply = self.program.apply
        climb = apply(sub, level, line.offset)
        self.moments[apply(truediv, climb, line.slope)] = None
        return apply(_beyond_rounding, apply(mul, line.slope, self.program.time), climb)


def _beyond_rounding(value: Tensor, level: Tensor) -> Tensor:
    return torch.where((value - level).abs() <= SAME_MOMENT * value.abs(), 0.0, value - level)


def _half_sign(value: Tensor) -> Tensor:
    return value.sign() / 2
