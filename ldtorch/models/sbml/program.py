"""Formulas as a straight list of torch operations, with constants folded and repeated parts shared."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.sbml.operations import choose, root


@dataclass(frozen=True)
class Slot:
    """A value that is known only once the state is: an input, or the result of a step."""

    index: int
    timed: bool = field(compare=False)
    slopes: dict[int, float] | None = field(compare=False)
    """Its coefficient on each count, if it is an affine function of the counts alone."""
    subtracts: bool = field(compare=False)
    """Whether a difference or a negative number went into it in such a way that it may be negative."""
    step: "Step | None" = field(default=None, compare=False, repr=False)
    is_species: bool = field(default=False, compare=False)


class Difference(float):
    """A number that remembers the `step` that made it from a difference, as `birth − death` may be a net rate."""

    step: "Step"


Value = float | Slot
Step = tuple[Callable[..., Tensor], tuple[Value, ...]]

RELATIONS = {"EQ": torch.eq, "NEQ": torch.ne, "GT": torch.gt, "GEQ": torch.ge, "LT": torch.lt, "LEQ": torch.le}
# These take Python numbers as they are. The others need tensors.
_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
# Of these operations, only the arguments at these places can make the result negative.
_SIGNS: dict[Any, tuple[int, ...]] = {operator.pow: (0,), root: (1,), choose: (0, 2), torch.exp: ()}
_SIGNS |= dict.fromkeys(RELATIONS.values(), ())
# Pieces within pieces are copied once for each level.
_MAX_STEPS = 500_000


class Program:
    """The steps that lead from the time and `size` counts to every formula of a model."""

    def __init__(self, size: int) -> None:
        self.counts = [Slot(index, False, {index: 1.0}, False) for index in range(size)]
        self.time = Slot(size, True, None, False)
        self.steps: dict[Step, int] = {}

    def apply(self, operation: Callable[..., Tensor], *arguments: Value) -> Value:
        """The result of `operation`: a number if its arguments are, and otherwise a step for later."""
        slots = [argument for argument in arguments if isinstance(argument, Slot)]
        if not slots:
            return _folded(operation, arguments)
        is_one = [type(argument) is float and argument == 1 for argument in arguments]
        if operation in (operator.mul, operator.truediv, operator.pow) and is_one[1]:
            return arguments[0]
        if operation is operator.mul and is_one[0]:
            return arguments[1]
        if len(self.steps) > _MAX_STEPS:
            raise InputError(f"its formulas expand to more than {_MAX_STEPS} steps. Nest fewer piecewise formulas.")
        signed = [arguments[place] for place in _SIGNS.get(operation, range(len(arguments)))]
        return Slot(
            self.steps.setdefault((operation, arguments), self.time.index + 1 + len(self.steps)),
            timed=any(slot.timed for slot in slots),
            slopes=_slopes(operation, arguments),
            subtracts=operation is operator.sub or any(map(subtracts, signed)),
            step=(operation, arguments),
        )

    def only_where(self, condition: Value, value: Value) -> Value:
        """`value` where the `condition` holds. Elsewhere it is cut off from the inputs, and so is a NaN gradient."""
        slots = list(sources(value))
        if not isinstance(value, Slot) or all(slot.step is None or _is_polynomial(*slot.step) for slot in slots):
            return value
        copies: dict[Value, Any] = {}
        for slot in slots:
            operation, arguments = slot.step or (choose, (slot, condition, 1.0))
            copy: Any = self.apply(operation, *(copies.get(one, one) if slot.step else one for one in arguments))
            copies[slot] = replace(copy, subtracts=slot.subtracts, is_species=slot.is_species)
        return copies[value]


def subtracts(value: Value) -> bool:
    """Whether a difference or a negative number may make `value` negative."""
    return value.subtracts if isinstance(value, Slot) else value < 0


def sources(value: Value) -> Iterator[Slot]:
    """Each slot that goes into `value`, after those that go into it. Long sums are too deep to recurse into."""
    found, pending = set[Slot](), [value]
    while pending:
        if isinstance(slot := pending.pop(), Slot) and slot not in found:
            found.add(slot)
            pending += slot.step[1] if slot.step else ()
    return iter(sorted(found, key=lambda slot: slot.index))


def _folded(operation: Callable[..., Tensor], arguments: tuple[Value, ...]) -> float:
    number = float(operation(*(torch.tensor(a, dtype=torch.float64, device="cpu") for a in arguments)))
    passes_on = _is_polynomial(operation, arguments) and any(isinstance(a, Difference) for a in arguments)
    if operation is operator.sub or passes_on:
        number = Difference(number)
        number.step = operation, arguments
    return number


def _is_polynomial(operation: Callable[..., Tensor], arguments: tuple[Value, ...]) -> bool:
    is_scaling = operation is operator.truediv and isinstance(arguments[1], float) and arguments[1] != 0
    is_finite = all(isinstance(argument, Slot) or math.isfinite(argument) for argument in arguments)
    return is_finite and (is_scaling or operation in (operator.add, operator.sub, operator.mul))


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
        def plain(value: Value) -> int | float:
            return value.index if isinstance(value, Slot) else float(value)

        self.outputs = tuple(map(plain, outputs))
        self.timed = any(isinstance(output, Slot) and output.timed for output in outputs)
        self.time = program.time.index
        slots = {slot.index: slot.step for output in outputs for slot in sources(output)}
        self.steps = [(index, step[0], tuple(map(plain, step[1]))) for index, step in sorted(slots.items()) if step]

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        """One value an output, each of the shape `(...)` of counts `(..., species)`."""
        x = arguments[-1]
        known = dict(enumerate(x.unbind(-1)))
        if self.timed:
            known[self.time] = torch.as_tensor(arguments[-2], dtype=x.dtype, device=x.device)

        def read(value: int | float, as_tensor: bool = True) -> Any:
            if isinstance(value, int):  # the index of a slot
                return known[value]
            return torch.full(x.shape[:-1], value, dtype=x.dtype, device=x.device) if as_tensor else value

        for index, operation, operands in self.steps:
            known[index] = operation(*(read(value, operation not in _ARITHMETIC) for value in operands)).to(x.dtype)
        return tuple(read(output) for output in self.outputs)


class Formula(Formulas):
    """One output, as a tensor."""

    def __call__(self, *arguments: Tensor) -> Any:
        return super().__call__(*arguments)[0]
