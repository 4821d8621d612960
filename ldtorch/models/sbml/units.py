"""How many molecules a model's units of substance hold."""

from typing import Any

from ldtorch.errors import InputError
from ldtorch.models.sbml.mathml import AVOGADRO

_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}


def molecules_in_units(model: Any, override: float | None) -> tuple[dict[str, float], float]:
    """The molecules in one unit of each species, and the firings in one unit of a reaction's extent.

    Where a file declares no unit its numbers are taken as counts, as stochastic modellers mean them.
    """
    species = list(model.getListOfSpecies())
    if override is not None:
        return {one.getId(): override for one in species}, override
    default = model.getSubstanceUnits() if model.getLevel() > 2 else _default_of_level_2(model)
    own = {one.getId(): one.getSubstanceUnits() for one in species}
    sizes = {name: _molecules(model, unit if _is_declared(model, unit) else default) for name, unit in own.items()}
    extent = model.getExtentUnits() or (default if default != "mole" or model.getLevel() > 2 else "")
    if not extent and len(set(sizes.values())) > 1:
        raise InputError(
            "its species have different units and its reactions none. Declare the model's units, or give "
            "molecules_per_unit."
        )
    return sizes, _molecules(model, extent) if extent else max(sizes.values())


def _default_of_level_2(model: Any) -> str:
    """It is the mole, unless the file redefines it or measures nothing but counts."""
    if _is_declared(model, "substance"):
        return "substance"
    units = {one.getSubstanceUnits() for one in model.getListOfSpecies()}
    return "mole" * any(_molecules(model, unit) != 1 for unit in units)


def _is_declared(model: Any, name: str) -> bool:
    return name not in ("", "substance") or model.getUnitDefinition(name) is not None


def _molecules(model: Any, name: str) -> float:
    from libsbml import UnitKind_toString

    definition = model.getUnitDefinition(name)
    if definition is None:
        factors = [("item" if name in ("", "substance") else name, 1.0, 1.0)]
    else:
        factors = [
            (
                UnitKind_toString(unit.getKind()),
                unit.getMultiplier() * 10.0 ** unit.getScale(),
                unit.getExponentAsDouble(),
            )
            for unit in definition.getListOfUnits()
        ]
    size = 1.0
    for kind, multiple, exponent in factors:
        if kind not in _MOLECULES:
            raise InputError(f"it measures substance in {kind}, which is not a count. Give molecules_per_unit.")
        size *= (multiple * _MOLECULES[kind]) ** exponent
    return size
