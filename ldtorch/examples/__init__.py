"""Ready-made models and problems, with their parameters as keywords, and the harness of the experiments."""

from ldtorch.examples.bistable import burgers_huxley, charney_devore, charney_devore_stream, maier_stein
from ldtorch.examples.epidemics import sir, sir_problem
from ldtorch.examples.networks import genetic_switch, schlogl, sis
from ldtorch.examples.neurons import fitzhugh_nagumo, fitzhugh_nagumo_problem
from ldtorch.examples.populations import lotka_volterra, lotka_volterra_problem
from ldtorch.examples.seas import deep_sea, deep_sea_problem, random_sea, random_sea_problem
from ldtorch.examples.study import Study
from ldtorch.examples.transport import kmp, kmp_problem, kpz, kpz_problem
from ldtorch.examples.turbulence import navier_stokes_3d, navier_stokes_3d_problem
from ldtorch.examples.waves import (
    burgers,
    burgers_problem,
    kdv,
    kdv_problem,
    navier_stokes_2d,
    navier_stokes_2d_problem,
)

__all__ = [
    "Study",
    "burgers",
    "burgers_huxley",
    "burgers_problem",
    "charney_devore",
    "charney_devore_stream",
    "deep_sea",
    "deep_sea_problem",
    "fitzhugh_nagumo",
    "fitzhugh_nagumo_problem",
    "genetic_switch",
    "kdv",
    "kdv_problem",
    "kmp",
    "kmp_problem",
    "kpz",
    "kpz_problem",
    "lotka_volterra",
    "lotka_volterra_problem",
    "maier_stein",
    "navier_stokes_2d",
    "navier_stokes_2d_problem",
    "navier_stokes_3d",
    "navier_stokes_3d_problem",
    "random_sea",
    "random_sea_problem",
    "schlogl",
    "sir",
    "sir_problem",
    "sis",
]
