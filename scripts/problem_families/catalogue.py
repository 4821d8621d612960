"""The families by name, and the problem that a family, a variant and a seed stand for."""

import zlib
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from problem_families import cycles, fields, lines, normals, paths, shells, wells
from problem_families.case import Case
from problem_families.variants import VARIANTS

Family = Callable[[Generator], Case]


def _in_time(family: Family) -> Family:
    def timed(rng: Generator) -> Case:
        return normals.in_time(family(rng), rng)

    timed.__name__, timed.__doc__ = f"{family.__name__}_in_time", f"As {family.__name__}, of the end of a noisy path."
    return timed


_OF_BOTH = (normals.linear_forms, normals.smooth_rivals, normals.shocks, normals.series_parallel)
FAMILIES = {
    family.__name__: family
    for family in (
        *_OF_BOTH,
        normals.heavy_tails,
        normals.relu_layer,
        normals.relu_ridge,
        *map(_in_time, _OF_BOTH),
        paths.drift_rivals,
        paths.peaks,
        paths.networks,
        paths.empty_networks,
        paths.boxes,
        wells.wells,
        shells.shells,
        lines.currents,
        lines.committors,
        fields.lattice_gases,
        fields.reservoirs,
        fields.complex_waves,
        fields.stokes_flows,
        cycles.from_cycles,
        cycles.over_cycles,
        cycles.cycle_exits,
        cycles.shaken_wells,
        cycles.rings,
    )
}


def draw(family: str, variant: str, seed: int) -> Case | None:
    """None if the family does not allow the variant. Variants joined by `+` are applied in turn.

    Each variant draws a problem of its own, so that no two rows of a table repeat one landscape.
    """
    rng = np.random.default_rng([seed, zlib.crc32(f"{family} {variant}".encode())])
    case = FAMILIES[family](rng)
    if case.written is not None and variant != "plain":
        return None
    for name in variant.split("+"):
        case = case and VARIANTS[name](case, rng)
    return case
