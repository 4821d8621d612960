"""Pictures of results. Each function takes `ax=` and returns the axes."""

from ldtorch.plot.barriers import action_density, quasipotential, transition, transition_graph
from ldtorch.plot.fields import field, space_time
from ldtorch.plot.flow import phase_plane
from ldtorch.plot.instantons import control, instanton, rate_function
from ldtorch.plot.prefactors import tail, tube

__all__ = [
    "action_density",
    "control",
    "field",
    "instanton",
    "phase_plane",
    "quasipotential",
    "rate_function",
    "space_time",
    "tail",
    "transition",
    "transition_graph",
    "tube",
]
