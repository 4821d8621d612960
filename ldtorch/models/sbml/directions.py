"""The two directions of a reversible reaction, from a law of the form `factor · (forward − backward)`."""

import functools
from operator import add, mul, sub, truediv
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.models.sbml.operations import choose
from ldtorch.models.sbml.program import Difference, Formulas, Program, Slot, Step, Value, sources, subtracts
from ldtorch.models.sbml.symbols import Symbols
from ldtorch.numerics.draws import fixed_normals

Pair = tuple[Value | None, Value | None]
"""What a value adds and what it takes away. None stands for nothing."""
Direction = tuple[str, int, Value]
"""A name, the sign of the jump, and a rate."""

# The parts are added up again at the start and at so many other states. They may miss the law by this share.
_PROBES, _ROUNDING = 4, 1e-9
# Rules that use each other twice over can expand a small file without limit.
_MOST_TERMS = 100_000
_CURE = 'Write it as two reactions, or mark it reversible="false" if it only runs forwards.'


def directions(reaction: Any, law: Value, jump: Tensor, symbols: Symbols, start: Tensor) -> list[Direction]:
    """The ways in which a `reaction` with this `law` and this `jump` fires."""
    name, program = reaction.getId(), symbols.program
    if not (reaction.getReversible() or _runs_backwards(program, law, jump, start)):
        return [(name, 1, law)]
    entries = [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
    own = {slot for one in entries for slot in sources(symbols.count(symbols.elements[one.getSpecies()]))}
    if (pair := _Splitter(program, own).split(law)) is None:
        raise InputError(f"the law of reaction {name} subtracts, but is not of the form forward − backward. {_CURE}")
    forward, backward = (0.0 if part is None else part for part in pair)
    others = (start.abs() + 1) * fixed_normals((_PROBES, len(start)), start).exp()
    net, *parts = _at(program, [law, forward, backward], torch.cat([start[None], others]))
    slack = _ROUNDING * (parts[0].abs() + parts[1].abs())
    if ((parts[0] - parts[1] - net).abs() > slack).any():
        raise InputError(f"the two directions of reaction {name} do not add up to its law. {_CURE}")
    for way, part in zip(("forward", "backward"), parts, strict=True):
        if part[0] < -slack[0]:
            raise InputError(f"the {way} rate of reaction {name} is negative at the start. {_CURE}")
    if pair[1] is None:
        return [(name, 1, law)]
    return [(f"{name} (forward)", 1, forward), (f"{name} (backward)", -1, backward)]


def _runs_backwards(program: Program, law: Value, jump: Tensor, start: Tensor) -> bool:
    """Whether a `law` belies its mark as irreversible: at the start, or by turning products into missing reactants."""
    spent = (start + (start == 0) * (jump > 0)).masked_fill(jump < 0, 0)
    ((first, with_products, without),) = _at(program, [law], torch.stack([start, spent, spent * (jump == 0)]))
    return bool(first < 0 or ((jump < 0).any() and with_products < 0 and not without < 0))


def _at(program: Program, values: list[Value], x: Tensor) -> Tensor:
    return torch.stack(Formulas(program, values)(x.new_zeros(()), x))


class _Splitter:
    """Splits at the outermost difference. One within a direction, as in `k (total − bound) A − k′ bound`, stays."""

    def __init__(self, program: Program, own: set[Slot]) -> None:
        self.apply, self.own = program.apply, own
        self._known: dict[int, tuple[Value, Pair | None]] = {}

    def split(self, value: Value) -> Pair | None:
        """The parts of `value`, or None if it has no such form."""
        if id(value) not in self._known:  # equal values may be written differently
            self._known[id(value)] = value, self._split(value)
        return self._known[id(value)][1]

    def _split(self, value: Value) -> Pair | None:
        if (step := _step(value)) is None:
            return (None, -value) if isinstance(value, float) and value < 0 else (value, None)
        if step[0] in (add, sub):
            return self._sum(value)
        if step[0] in (mul, truediv):
            return self._product(value)
        if step[0] is choose:
            first, condition, second = self.split(step[1][0]), step[1][1], self.split(step[1][2])
            if first is not None and second is not None:
                forward, backward = (
                    None if one is other is None else self.apply(choose, one or 0.0, condition, other or 0.0)
                    for one, other in zip(first, second, strict=True)
                )
                return forward, backward
        return None if subtracts(value) else (value, None)

    def _sum(self, value: Value) -> Pair | None:
        terms = [(term, is_taken) for term, is_taken in _spread(value, add, sub) if _step(term) or term != 0.0]
        inner = [self.split(term) for term, _ in terms]
        whole: list[Pair] = [
            pair if pair is not None and None in pair else (term, None)
            for (term, _), pair in zip(terms, inner, strict=True)
        ]

        def total(pairs: list[Any]) -> Pair:
            turned = [pair[::-1] if is_taken else pair for pair, (_, is_taken) in zip(pairs, terms, strict=True)]
            sides = [[pair[side] for pair in turned if pair[side] is not None] for side in (0, 1)]
            forward, backward = (functools.reduce(functools.partial(self.apply, add), s) if s else None for s in sides)
            return forward, backward

        outer = total(whole)
        return outer if None not in outer else None if None in inner else total(inner)

    def _product(self, value: Value) -> Pair | None:
        factors = _spread(value, mul, truediv)
        above = [factor for factor, divides in factors if not divides]
        pairs = [(factor, None) if _counts_down(factor, above) else self.split(factor) for factor, _ in factors]
        mixed = [place for place, pair in enumerate(pairs) if pair is None or None not in pair]
        # Of several differences, that of the two directions is the one that reads the reaction's own species.
        found = [place for place in mixed if not factors[place][1]]
        found = [place for place in found if isinstance(factors[place][0], Slot)] or found
        found = [place for place in found if self.own.intersection(sources(factors[place][0]))] or found
        is_unclear = not found and any(subtracts(factors[place][0]) for place in mixed)
        if is_unclear or len(found) > 1 or (pair := pairs[found[0]] if found else (1.0, None)) is None:
            return None
        for place, ((factor, divides), own) in enumerate(zip(factors, pairs, strict=True)):
            if place not in found:
                if own is not None and own[0] is None and own[1] is not None:
                    factor, pair = own[1], (pair[1], pair[0])
                forward, backward = (
                    p if p is None else self.apply(truediv if divides else mul, p, factor) for p in pair
                )
                pair = forward, backward
        return pair


def _step(value: Value) -> Step | None:
    """The step that made `value`, unless that is one quantity."""
    is_open = isinstance(value, Difference) or (isinstance(value, Slot) and not value.is_species)
    return getattr(value, "step", None) if is_open else None


def _spread(value: Value, operation: Any, inverse: Any) -> list[tuple[Value, bool]]:
    """The terms of a sum or the factors of a product, and whether each is subtracted or divides."""
    found, pending = list[tuple[Value, bool]](), [(value, False)]
    while pending:
        value, is_inverted = pending.pop()
        if len(found) > _MOST_TERMS:
            raise InputError(f"a law has more than {_MOST_TERMS} terms once its rules are put in. Simplify them.")
        if (step := _step(value)) is not None and step[0] in (operation, inverse):
            pending += [(step[1][1], is_inverted != (step[0] is inverse)), (step[1][0], is_inverted)]
        else:
            found.append((value, is_inverted))
    return found


def _counts_down(factor: Value, factors: list[Value]) -> bool:
    """Whether `factor` is the `A − 1` or `A − 2` of `A (A − 1) (A − 2)`, which counts the ways to pick molecules."""
    if (step := _step(factor)) is None or step[0] is not sub or not isinstance(taken := step[1][1], float):
        return False
    before = step[1][0] if taken == 1 else (sub, (step[1][0], taken - 1))
    is_species = isinstance(step[1][0], Slot) and step[1][0].is_species
    return is_species and taken >= 1 and any(isinstance(one, Slot) and before in (one, one.step) for one in factors)
