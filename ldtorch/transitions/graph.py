"""The graph of attractors, and the exponents of the stationary law (Freidlin and Wentzell, chapter 6).

Attractor `i` has the weight `W(i) − min W`, where `W(i)` is the least sum of barriers over the trees that lead to it.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ldtorch.equilibria.cycles.find import read_source
from ldtorch.equilibria.cycles.limit_sets import LimitSet
from ldtorch.equilibria.cycles.loops import Cycle
from ldtorch.equilibria.search import FixedPoint, require_autonomous
from ldtorch.errors import ConvergenceError, InputError
from ldtorch.instantons.result import RouteSearch
from ldtorch.models.fingerprints import fingerprint
from ldtorch.models.model import Model, require_model
from ldtorch.numerics.derivatives import plain_torch_modes
from ldtorch.numerics.trees import least_in_tree
from ldtorch.problems.complex_calls import with_complex_states
from ldtorch.problems.problem import trail_of
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.results import Result
from ldtorch.runtime.run import Run
from ldtorch.runtime.storage import PathLike
from ldtorch.runtime.transforms import transformable
from ldtorch.transitions.cycles.find import has_cycles
from ldtorch.transitions.find import find_transition
from ldtorch.transitions.mam.envelope import needs_gradient
from ldtorch.transitions.mam.minimum import Unreachable
from ldtorch.transitions.methods import Method
from ldtorch.transitions.paths.endpoints import attractor_beside, bind_beside, coincide
from ldtorch.transitions.result import Transition, joined, least_thorough

Edges = dict[tuple[int, int], Transition]
Solve = Callable[[int, int, Transition | None], Transition | None]


@dataclass(frozen=True, eq=False, repr=False)
class TransitionGraph(Result):
    """How a system moves among its attractors.

    Attributes:
        attractors: the polished states, `(n, *state)`. Of a cycle it is the first.
        barriers: `(n, n)`. Entry `[i, j]` is the least action from `i` to `j`, through other attractors if that is
            cheapest, and infinite if there is no way.
        barrier_errors: their errors.
        weights: `(n,)`. The stationary probability of attractor `i` is about `exp(−weights[i]/ε)`; the least is zero.
        transitions: the `Transition` from `i` to `j`, under the key `(i, j)`, for each finite barrier.
        converged: whether all of them have.
        search: of their searches for routes, the `RouteSearch` that leaves most unseen.
    """

    attractors: Tensor
    barriers: Tensor
    barrier_errors: Tensor
    weights: Tensor
    transitions: Edges
    converged: bool
    search: RouteSearch | None = None

    headline = ("barriers", "weights", "converged", "search")


@transformable
@plain_torch_modes()
@with_complex_states("attractors")
def transition_graph(
    model: Model,
    attractors: Any,
    *,
    method: str | Method = "auto",
    points: int | None = None,
    rtol: float | None = None,
    starts: int | None = None,
    strict: bool = True,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> TransitionGraph:
    """The barriers between all `attractors`, and the weight of each in the stationary law.

    `attractors` lists stable states, `FixedPoint`s or `Cycle`s. The weights are right only if none is missing.
    `callback` is called after each iteration, with `source` and `target` among its figures. The other arguments are
    those of `find_transition`. Barriers and weights carry gradients to the model's tensors.
    """
    places = _read_attractors(require_model(model), attractors)
    states = torch.stack([place.state for place in places])
    system, pairs = model.bind(states[0]), list(itertools.permutations(range(len(states)), 2))
    options: dict[str, Any] = {"method": method, "points": points, "rtol": rtol, "starts": starts}

    def identify() -> dict[str, Any]:
        return {"model": fingerprint(system), "attractors": states, "settings": repr(options)}

    with Run("transitions", progress, callback, checkpoint, identify, trail_of(system), total=len(pairs)) as run:

        def solve(i: int, j: int, guess: Transition | None) -> Transition | None:
            def report(figures: dict[str, Any]) -> None:
                run.report(0, action=figures["action"], source=i, target=j)

            try:
                return find_transition(
                    model, places[i], places[j], guess=guess, strict=False, progress=False, callback=report, **options
                )
            except Unreachable:
                return None

        edges = _all_pairs(pairs, solve, needs_gradient(system), states.device, run)
        _take_detours(edges, len(states), solve)
    graph = _graph(states, edges)
    if strict and not graph.converged:
        failed = ", ".join(f"{i} → {j}" for (i, j), transition in edges.items() if not transition.converged)
        raise ConvergenceError(
            f"The transitions {failed} did not converge. Loosen rtol, or try each with ld.find_transition.", graph
        )
    return graph


@torch.no_grad()
def _read_attractors(model: Model, attractors: Any) -> list[FixedPoint | Cycle]:
    if not hasattr(attractors, "__len__") or getattr(attractors, "ndim", 1) == 0 or not len(attractors):
        raise InputError("attractors must be a list of stable states, such as those from ld.find_fixed_points.")
    system = bind_beside(model, attractors[0], list(attractors))
    states = torch.stack([system.space.pack(item, f"attractors[{n}]") for n, item in enumerate(attractors)])
    found: list[LimitSet] = []
    for n, (item, state) in enumerate(zip(attractors, states, strict=True)):
        if has_cycles(system, item):
            found.append(read_source(system, item, f"attractors[{n}]"))
            is_repeat = any(found[n].is_same(other, modulo_turns=True) for other in found[:n])
        else:
            require_autonomous(system, "graph of attractors")
            found.append(LimitSet(system, attractor_beside(system, state, states, f"attractors[{n}]")))
            roots = torch.stack([each.samples[0] for each in found])
            roots = roots - system.space.turns(roots - roots[n])
            is_repeat = bool(coincide(system, roots[n], roots[:n], torch.finfo(state.dtype).eps ** -0.5).any())
        if is_repeat:
            raise InputError(f"attractors[{n}] repeats an earlier one. List each once.")
    return [each.found for each in found]


def _all_pairs(pairs: list[tuple[int, int]], solve: Solve, tracked: bool, device: torch.device, run: Run) -> Edges:
    """The transition of each pair that has one, resumed from the checkpoint."""
    found: list[Transition | None] = run.checkpoint.restore(device) or []
    if tracked:  # a file holds no graph, but its paths make short work of a new one
        found = [None if old is None else solve(i, j, old) for (i, j), old in zip(pairs, found, strict=False)]
    for i, j in pairs[len(found) :]:
        found.append(transition := solve(i, j, None))
        if transition is not None:
            run.checkpoint.visit(0.0, transition.path.reshape(len(transition.path), -1))
        run.report(source=i, target=j)
        run.checkpoint.offer(lambda: found)
    run.checkpoint.write(lambda: found)
    return {pair: transition for pair, transition in zip(pairs, found, strict=True) if transition is not None}


def _take_detours(edges: Edges, count: int, solve: Solve) -> None:
    """Where going through another attractor is cheaper than the path that was found, start again from that route."""
    for via in range(count):
        for i, j in itertools.permutations(set(range(count)) - {via}, 2):
            first, second, direct = edges.get((i, via)), edges.get((via, j)), edges.get((i, j))
            if first is None or second is None or not (first.converged and second.converged):
                continue
            cost = first.action + first.action_error + second.action + second.action_error
            if direct is None or not direct.converged or direct.action - direct.action_error > cost:
                better = solve(i, j, _joined(first, second))
                if better is not None:
                    converged = better.converged and bool(better.action - better.action_error <= cost)
                    edges[i, j] = replace(better, converged=converged, search=joined([first.search, second.search], 1))


def _joined(first: Transition, second: Transition) -> Transition:
    path, momentum = torch.cat([first.path, second.path[1:]]), torch.cat([first.momentum, second.momentum[1:]])
    return replace(
        first, path=path, momentum=momentum, times=torch.cat([first.times, first.times[-1] + second.times[1:]])
    )


def _graph(states: Tensor, edges: Edges) -> TransitionGraph:
    count = len(states)
    barriers = states.new_full((count, count), math.inf).fill_diagonal_(0)
    errors = torch.zeros_like(barriers)
    for pair, transition in edges.items():
        barriers[pair], errors[pair] = transition.action, transition.action_error
    costs, totals = barriers.tolist(), []
    for root in range(count):
        tree = least_in_tree(costs, root)
        totals.append(
            barriers.new_tensor(math.inf) if tree is None else sum((barriers[edge] for edge in tree), barriers[0, 0])
        )
    weights = torch.stack(totals)
    # With no tree at all the attractors fall into classes that never meet, and there is no one stationary law.
    weights = weights - weights.min()
    # Attractors that are alike within the errors, such as mirror images, are equally likely.
    weights = weights - weights.detach().where(weights <= errors.sum(), 0.0)
    converged, search = all(t.converged for t in edges.values()), least_thorough(t.search for t in edges.values())
    return TransitionGraph(states, barriers, errors, weights, edges, converged, search)
