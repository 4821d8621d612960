"""The jumps, rates and initial counts of an SBML model."""

import math
import operator
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldtorch.errors import InputError, warn
from ldtorch.models.parts.events import Events
from ldtorch.models.parts.jumps import most_counted
from ldtorch.models.sbml.directions import directions
from ldtorch.models.sbml.document import Document, import_libsbml, read_document
from ldtorch.models.sbml.events import assigned_by_events, read_events
from ldtorch.models.sbml.program import Formula, Formulas, Program, Slot, Value, subtracts
from ldtorch.models.sbml.symbols import Symbols
from ldtorch.models.sbml.units import molecules_in_units

# A count or jump this near to a whole number, relative to its size, is one but for the digits written in the file.
_WHOLE = 1e-6


@dataclass(frozen=True)
class Contents:
    """What a file says about its network, in molecule counts."""

    species: list[str]
    reactions: list[str]
    jumps: Tensor
    rates: Formulas
    start: Tensor
    derived: dict[str, Formula]
    events: Events | None


def read_network(path: str | os.PathLike[str], molecules_per_unit: float | None, splits: bool) -> Contents:
    """The network in the file at `path`. Every fault of the file is an `InputError` that names it."""
    import_libsbml()
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"path must be the path of an SBML file, not {path!r:.60}.")
    try:
        return _contents(read_document(path), molecules_per_unit, splits)
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path):.200}: {error}") from None
    except RecursionError:
        raise InputError(f"Cannot read {os.fspath(path)}: its definitions are nested too deep.") from None


def _contents(document: Document, molecules_per_unit: float | None, splits: bool) -> Contents:
    model = document.model
    _refuse_unsupported(model)
    molecules, firings = molecules_in_units(model, molecules_per_unit)
    names, derived = _coordinates(model, molecules)
    symbols = Symbols(model, molecules, names)
    program, reactions = symbols.program, list(model.getListOfReactions())
    laws = [symbols.rate(reaction) for reaction in reactions]
    for reaction, law in () if splits else zip(reactions, laws, strict=True):
        _refuse_net_rate(reaction, law, document)
    changes = [_changes(reaction, symbols, firings) for reaction in reactions]
    jumps = _as_tensor([[change.get(name, 0.0) for name in names] for change in changes])
    reacts = jumps.any(0)
    start = _as_tensor(list(map(partial(_initial, symbols), names, reacts.tolist())))
    for index, name in enumerate(names):
        is_ruled = name in symbols.rules and name in molecules
        if is_ruled and isinstance(count := symbols.count(model.getSpecies(name)), Slot) and count.slopes:
            jumps[:, index] = sum(slope * jumps[:, other] for other, slope in count.slopes.items())
            start[index] = Formula(program, [count])(start)
    ways = [
        (label, sign * jump, program.apply(operator.mul, rate, firings))
        for reaction, law, jump in zip(reactions, laws, jumps, strict=True)
        for label, sign, rate in (
            directions(reaction, law, jump, symbols, start) if splits else [(reaction.getId(), 1, law)]
        )
    ]
    labels, rows, rates = zip(*ways, strict=True)
    formulas = {name: Formula(program, [symbols.count(model.getSpecies(name))]) for name in derived}
    events = read_events(symbols, names)
    _warn_of_large_counts(names, start * reacts, molecules)
    return Contents(names, list(labels), torch.stack(rows) + 0, Formulas(program, rates), start, formulas, events)


def _coordinates(model: Any, molecules: dict[str, float]) -> tuple[list[str], list[str]]:
    """The names of the state's coordinates, and of the species that are derived from it."""
    assigned = assigned_by_events(model)
    every = [*molecules, *(name for name in assigned if name not in molecules)]
    symbols = Symbols(model, molecules, every)
    places = {every.index(name) for name in assigned}
    ruled = {name: symbols.count(model.getSpecies(name)) for name in molecules if name in symbols.rules}
    derived = [name for name, count in ruled.items() if not _moves_by_jumps(count, symbols.program, places)]
    return [name for name in every if name not in derived], derived


def _moves_by_jumps(count: Value, program: Program, assigned: set[int]) -> bool:
    """Whether a species that a rule ties to the others can be a coordinate, on a lattice through zero like theirs."""
    if not isinstance(count, Slot):
        return True
    if count.slopes is None or assigned.intersection(count.slopes):
        return False
    return _is_whole(float(Formula(program, [count])(_as_tensor([0] * len(program.counts)))))


def _as_tensor(values: list[Any]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _refuse_unsupported(model: Any) -> None:
    rules = list(model.getListOfRules())
    found = {
        "rate rules": [rule.getVariable() for rule in rules if rule.isRate()],
        "algebraic rules": ["" for rule in rules if rule.isAlgebraic()],
        "constraints": [constraint.getId() for constraint in model.getListOfConstraints()],
        "fast reactions": [reaction.getId() for reaction in model.getListOfReactions() if reaction.getFast()],
    }
    listed = [f"{what} ({', '.join(n or 'unnamed' for n in names):.100})" for what, names in found.items() if names]
    if listed:
        raise InputError(
            f"it has {' and '.join(listed)}, which a reaction network cannot honour. Remove them, or write their "
            "effect as reactions."
        )
    if not (model.getNumSpecies() and model.getNumReactions()):
        raise InputError("it has no species or no reactions, so it is not a reaction network.")


def _refuse_net_rate(reaction: Any, rate: Value, document: Document) -> None:
    if reaction.getReversible() and (reaction.getId() not in document.unmarked or subtracts(rate)):
        raise InputError(
            f"reaction {reaction.getId()} is reversible, so its law is a net rate, which does not say how often each "
            'direction fires. Pass reversible="split" to read forward − backward as two reactions, or mark it '
            'reversible="false" if it only runs forwards.'
        )


def _changes(reaction: Any, symbols: Symbols, firings: float) -> dict[str, float]:
    """The net change of each count that one firing makes."""
    model, changes = symbols.model, dict[str, float]()
    entries = [(-1, one) for one in reaction.getListOfReactants()] + [(1, one) for one in reaction.getListOfProducts()]
    for sign, reference in entries:
        name = reference.getSpecies()
        species = model.getSpecies(name)
        if species is None:
            raise InputError(f"reaction {reaction.getId()} uses the species {name}, which is not defined.")
        if species.getBoundaryCondition() or species.getConstant():
            continue
        if name in symbols.rules:
            raise InputError(
                f"{name} is set by both a rule and reaction {reaction.getId()}. Make it a boundary species."
            )
        conversion = species.getConversionFactor() or model.getConversionFactor()
        factor = symbols.value(conversion) if conversion else 1.0
        change = symbols.program.apply(operator.mul, symbols.stoichiometry(reference), factor)
        if isinstance(change, Slot):
            raise InputError(
                f"reaction {reaction.getId()} has a variable stoichiometry for {name}. Make it a constant."
            )
        changes[name] = changes.get(name, 0.0) + sign * change * symbols.molecules[name] / firings
    for name, change in changes.items():
        if not _is_whole(change):
            raise InputError(
                f"reaction {reaction.getId()} changes {name} by {change:g} molecules. Give it a whole stoichiometry."
            )
    return {name: float(round(change)) for name, change in changes.items()}


def _initial(symbols: Symbols, name: str, reacts: bool) -> float:
    if name not in symbols.molecules:
        if isinstance(value := symbols.value(name, initially=True), Slot) or not math.isfinite(value):
            raise InputError(f"{name}, which an event changes, starts at {value}. Give it a finite value.")
        return value
    count = symbols.count(symbols.elements[name], initially=True)
    if not (isinstance(count, float) and math.isfinite(count) and (count >= 0 or not reacts)):
        raise InputError(f"{name} starts at {count} molecules. Give it a finite amount that is not negative.")
    converted = symbols.molecules[name] != 1 and count >= 0.5
    if reacts and (converted or _is_whole(count)):
        return float(round(count))
    if reacts:
        warn(
            f"{name} starts at {count:g} molecules, which is not a whole number. If the file's amounts are not counts, "
            "give molecules_per_unit."
        )
    return count


def _warn_of_large_counts(names: list[str], counts: Tensor, molecules: dict[str, float]) -> None:
    name, most = names[int(counts.argmax())], float(counts.max())
    if most > most_counted(counts.dtype):
        warn(
            f"{name} starts at {most:.3g} molecules, with {molecules[name]:.3g} in one of the file's units. That is "
            "too many to simulate one by one, and leaves next to no noise. Choose the size of the system with "
            f"molecules_per_unit: {float(f'{1000 * molecules[name] / most:.1g}'):g} starts {name} near 1000."
        )


def _is_whole(number: float) -> bool:
    return math.isfinite(number) and abs(number - round(number)) <= _WHOLE * abs(number)
