"""The events of an SBML model."""

import hashlib
import math
from typing import Any

from ldtorch.errors import InputError
from ldtorch.models.parts.events import Event, Events
from ldtorch.models.sbml.moments import Timetable
from ldtorch.models.sbml.program import Formulas, Value, sources
from ldtorch.models.sbml.symbols import Symbols


def assigned_by_events(model: Any) -> list[str]:
    """The identifiers that events change."""
    return list(dict.fromkeys(one.getVariable() for event in _acting(model).values() for one in _assignments(event)))


def read_events(symbols: Symbols, names: list[str]) -> Events | None:
    """The events that act on a state whose coordinates have these `names`, if there are any."""
    program, timetable = symbols.program, Timetable(symbols.program)
    each, triggers, priorities = [], list[Value](), list[Value]()
    for name, event in _acting(symbols.model).items():
        try:
            each.append(_event(name, event, symbols, names))
            triggers.append(timetable.add(symbols.formula(event.getTrigger().getMath())))
            priorities.append(symbols.formula(event.getPriority().getMath()) if each[-1].has_priority else -math.inf)
        except InputError as error:
            raise InputError(f"in the event {name}, {error}") from None
    if not each:
        return None
    moments = Formulas(program, list(timetable.moments)) if timetable.moments else None
    digest = hashlib.sha256(symbols.model.toSBML().encode()).digest()
    return Events(tuple(each), Formulas(program, triggers), Formulas(program, priorities), moments, digest)


def _acting(model: Any) -> dict[str, Any]:
    """The events by name. One with no trigger or no assignment does nothing."""
    events = [(event.getId() or f"number {place}", event) for place, event in enumerate(model.getListOfEvents(), 1)]
    if len(dict(events)) < len(events):
        raise InputError("two of its events have the same identifier.")
    return {name: event for name, event in events if _has_math(event.getTrigger()) and _assignments(event)}


def _assignments(event: Any) -> list[Any]:
    return list(filter(_has_math, event.getListOfEventAssignments()))


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


def _event(name: str, event: Any, symbols: Symbols, names: list[str]) -> Event:
    if _has_math(event.getDelay()) and symbols.formula(event.getDelay().getMath()) != 0.0:
        raise InputError("there is a delay, which a Markov process cannot honour. Put it into the trigger's time.")
    assigned = [one.getVariable() for one in _assignments(event)]
    for target in assigned:
        if target in symbols.rules or symbols.elements[target].getElementName() == "reaction":
            raise InputError(f"{target} is assigned although a rule or a law sets it. Remove one of the two.")
        if assigned.count(target) > 1:
            raise InputError(f"{target} is assigned twice.")
    targets, scales = [names.index(target) for target in assigned], [symbols.scale(target) for target in assigned]
    for target, scale in zip(assigned, scales, strict=True):
        if any(slot.index in targets for slot in sources(scale)):
            raise InputError(
                f"the concentration of {target} is set along with the size of its compartment, which leaves its amount "
                "in doubt. Give it as an amount, with hasOnlySubstanceUnits."
            )
    trigger, program = event.getTrigger(), symbols.program
    return Event(
        name,
        targets,
        Formulas(program, [symbols.formula(one.getMath()) for one in _assignments(event)]),
        Formulas(program, scales),
        starts_true=trigger.getInitialValue(),
        is_persistent=trigger.getPersistent(),
        reads_when_triggered=event.getUseValuesFromTriggerTime(),
        has_priority=_has_math(event.getPriority()),
    )
