"""Formulas as a straight list of torch operations, with constants folded and repeated parts shared."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Slot:
    """A value that is known only once the state is: an input, or the result of a step."""

    index: int
    timed: bool = field(compare=False)
    slopes: dict[int, float] | None = field(compare=False)
    """Its coefficient on each count, if it is an affine function of the counts alone."""
    subtracts: bool = field(compare=False)
    """Whether a difference or a negative number went into it, so that it may be negative."""


Value = float | Slot
Step = tuple[Callable[..., Tensor], tuple[Value, ...]]

# These take Python numbers as they are. The others need tensors.
_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)


class Program:
    """The steps that lead from the time and `size` counts to every formula of a model."""

    def __init__(self, size: int) -> None:
        self.counts = [Slot(index, False, {index: 1.0}, False) for index in range(size)]
        self.time = Slot(size, True, None, False)
        self.steps: dict[Step, Slot] = {}

    def apply(self, operation: Callable[..., Tensor], *arguments: Value) -> Value:
        """The result of `operation`: a number if its arguments are, and otherwise a step for later."""
        slots = [argument for argument in arguments if isinstance(argument, Slot)]
        if not slots:
            return float(operation(*(torch.tensor(a, dtype=torch.float64, device="cpu") for a in arguments)))
        if operation in (operator.mul, operator.truediv, operator.pow) and arguments[1] == 1.0:
            return arguments[0]
        if operation is operator.mul and arguments[0] == 1.0:
            return arguments[1]
        negative = any(a.subtracts if isinstance(a, Slot) else a < 0 for a in arguments)
        slot = Slot(
            self.time.index + 1 + len(self.steps),
            timed=any(slot.timed for slot in slots),
            slopes=_slopes(operation, arguments),
            subtracts=negative or operation is operator.sub,
        )
        return self.steps.setdefault((operation, arguments), slot)


def _slopes(operation: Callable[..., Tensor], arguments: tuple[Value, ...]) -> dict[int, float] | None:
    parts = [{} if isinstance(argument, float) else argument.slopes for argument in arguments]
    if len(parts) != 2 or parts[0] is None or parts[1] is None:
        return None
    left, right = arguments
    if operation in (operator.add, operator.sub):
        weights = (1.0, 1.0 if operation is operator.add else -1.0)
    elif operation is operator.mul and isinstance(left, float):
        weights = (0.0, left)
    elif operation is operator.mul and isinstance(right, float):
        weights = (right, 0.0)
    elif operation is operator.truediv and isinstance(right, float) and right != 0 and math.isfinite(right):
        weights = (1 / right, 0.0)
    else:
        return None
    return {key: weights[0] * parts[0].get(key, 0) + weights[1] * parts[1].get(key, 0) for key in parts[0] | parts[1]}


class Formulas:
    """Some `outputs` of a program as a function of `(x)`, or of `(t, x)` if one of them is `timed`."""

    def __init__(self, program: Program, outputs: Sequence[Value]) -> None:
        self.outputs = tuple(outputs)
        self.timed = any(isinstance(output, Slot) and output.timed for output in outputs)
        self.time = program.time.index
        needed = set(outputs)
        for (_, arguments), slot in reversed(program.steps.items()):
            if slot in needed:
                needed.update(arguments)
        self.steps = [(slot.index, *step) for step, slot in program.steps.items() if slot in needed]

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        """One value an output, each of the shape `(...)` of counts `(..., species)`."""
        x = arguments[-1]
        known = dict(enumerate(x.unbind(-1)))
        if self.timed:
            known[self.time] = torch.as_tensor(arguments[-2], dtype=x.dtype, device=x.device)

        def read(value: Value, as_tensor: bool = True) -> Any:
            if isinstance(value, Slot):
                return known[value.index]
            return torch.full(x.shape[:-1], value, dtype=x.dtype, device=x.device) if as_tensor else value

        for index, operation, operands in self.steps:
            known[index] = operation(*(read(value, operation not in _ARITHMETIC) for value in operands)).to(x.dtype)
        return tuple(read(output) for output in self.outputs)


class Formula(Formulas):
    """One output, as a tensor."""

    def __call__(self, *arguments: Tensor) -> Any:
        return super().__call__(*arguments)[0]
