"""What each identifier of a model stands for, at the start and along a path."""

import operator
from collections import Counter
from dataclasses import replace
from typing import Any

from ldtorch.errors import InputError
from ldtorch.models.sbml.mathml import TIME, Translator
from ldtorch.models.sbml.program import Program, Slot, Value


class Symbols:
    """The values of a `model`'s identifiers in the file's own units, as steps of a `program` on molecule counts.

    A value is asked for either `initially`, when it is a plain number, or as a function of the time and the counts.
    `molecules` gives the count in a unit of each species. The program has one input for each name in `counted`:
    the count of a species, or the value of a parameter or a compartment that an event changes.
    """

    def __init__(self, model: Any, molecules: dict[str, float], counted: list[str]) -> None:
        self.model, self.molecules = model, molecules
        self.program = Program(len(counted))
        self._counts = dict(zip(counted, self.program.counts, strict=True))
        self._translator = Translator(model, self.program)
        self.elements = _elements_by_name(model)
        self.rules = self._by_target([(rule.getVariable(), rule) for rule in model.getListOfRules()])
        self._assignments = self._by_target([(one.getSymbol(), one) for one in model.getListOfInitialAssignments()])
        self._known: dict[tuple[str, bool], Value | None] = {}

    def _by_target(self, assignments: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in assignments).items():
            if count > 1 or name not in self.elements:
                raise InputError(f"{name} is assigned {'twice' if count > 1 else 'but not defined'}.")
        return {name: assignment.getMath() for name, assignment in assignments if assignment.isSetMath()}

    def value(self, name: str, initially: bool = False) -> Value:
        """What `name` means in a formula."""
        if name == TIME:
            return 0.0 if initially else self.program.time
        key = (name, initially)
        if key not in self._known:
            self._known[key] = None
            self._known[key] = self._resolve(name, initially)
        value = self._known[key]
        if value is None:
            raise InputError(f"{name} is defined in terms of itself.")
        # However it was worked out, a constant or a species is one quantity, and no difference of two rates.
        if not isinstance(value, Slot):
            return float(value)
        return replace(value, subtracts=False, is_species=True) if name in self.molecules else value

    def count(self, species: Any, initially: bool = False) -> Value:
        """The number of molecules of a species."""
        name, apply = species.getId(), self.program.apply
        if initially and species.isSetInitialAmount() and name not in self.rules | self._assignments:
            return species.getInitialAmount() * self.molecules[name]
        amount = apply(operator.mul, self.value(name, initially), self._divisor(species, initially))
        return apply(operator.mul, amount, self.molecules[name])

    def scale(self, name: str) -> Value:
        """The coordinate of `name`, divided by what it means in a formula."""
        if name not in self.molecules:
            return 1.0
        return self.program.apply(operator.mul, self._divisor(self.elements[name], False), self.molecules[name])

    def rate(self, reaction: Any, initially: bool = False) -> Value:
        """A reaction's kinetic law, in which its own parameters hide the model's."""
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise InputError(f"reaction {reaction.getId()} has no kinetic law. Give it a rate.")
        own = law.getListOfLocalParameters() if self.model.getLevel() > 2 else law.getListOfParameters()
        local = {parameter.getId(): parameter for parameter in own}
        return self._translator.value(
            law.getMath(), lambda name: _stated(local[name], "Value") if name in local else self.value(name, initially)
        )

    def stoichiometry(self, reference: Any) -> Value:
        """The number of molecules that a reactant or product entry takes or gives."""
        if reference.isSetId():
            return self.value(reference.getId())
        return self._stated_stoichiometry(reference, initially=False)

    def formula(self, math: Any, initially: bool = False) -> Value:
        """The value of a formula in the model's own identifiers."""
        return self._translator.value(math, lambda name: self.value(name, initially))

    def _resolve(self, name: str, initially: bool) -> Value:
        if name not in self.elements:
            raise InputError(f"{name} is used but not defined.")
        element = self.elements[name]
        kind = element.getElementName()
        if name in self.rules:
            return self.formula(self.rules[name], initially)
        if kind == "reaction":
            return self.rate(element, initially)
        if kind == "species" and not initially:
            amount = self.program.apply(operator.truediv, self._counts[name], self.molecules[name])
            return self.program.apply(operator.truediv, amount, self._divisor(element, False))
        if name in self._counts and not initially:
            return self._counts[name]
        if name in self._assignments:
            return self.formula(self._assignments[name], initially=True)
        if kind == "species":
            return self._stated_species(element)
        if kind == "speciesReference":
            return self._stated_stoichiometry(element, initially)
        return _stated(element, "Size" if kind == "compartment" else "Value")

    def _divisor(self, species: Any, initially: bool) -> Value:
        """The amount of a species divided by what its symbol means: its compartment's size, for a concentration."""
        compartment = self.model.getCompartment(species.getCompartment())
        pointlike = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        if species.getHasOnlySubstanceUnits() or (pointlike and not compartment.isSetSize()):
            return 1.0
        return self.value(species.getCompartment(), initially)

    def _stated_species(self, species: Any) -> Value:
        if species.isSetInitialConcentration():
            size = self.value(species.getCompartment(), initially=True)
            amount = self.program.apply(operator.mul, species.getInitialConcentration(), size)
        else:
            amount = _stated(species, "InitialAmount")
        return self.program.apply(operator.truediv, amount, self._divisor(species, initially=True))

    def _stated_stoichiometry(self, reference: Any, initially: bool) -> Value:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath().getMath(), initially)
        if self.model.getLevel() > 2 and not reference.isSetStoichiometry():
            raise InputError(f"a reaction gives {reference.getSpecies()} no stoichiometry, and Level 3 has no default.")
        return float(reference.getStoichiometry()) / reference.getDenominator()


def _stated(element: Any, attribute: str) -> float:
    if not getattr(element, f"isSet{attribute}")():
        what = {"InitialAmount": "initial amount or concentration"}.get(attribute, attribute.lower())
        raise InputError(f"the {element.getElementName()} {element.getId()} has no {what}. Give it one.")
    return float(getattr(element, f"get{attribute}")())


def _elements_by_name(model: Any) -> dict[str, Any]:
    reactions = list(model.getListOfReactions())
    references = [one for each in reactions for one in (*each.getListOfReactants(), *each.getListOfProducts())]
    named = [*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters(), *reactions]
    named += [reference for reference in references if reference.isSetId()]
    for name, count in Counter(element.getId() for element in named).items():
        if count > 1:
            raise InputError(f"{name} is defined twice.")
    return {element.getId(): element for element in named}
