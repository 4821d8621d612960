"""Where a model or an observable changes abruptly with the time, and grids that respect those moments.

Doubling a grid does not show a pulse that both grids step over, and gains only first order across a switch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ldtorch.models.fingerprints import sample_points
from ldtorch.models.parts.flow import BlackBox
from ldtorch.models.system import System
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.repeatable import running_sum
from ldtorch.problems.observables import PathFunctional

Signal = Callable[[Tensor], Tensor]

# The horizon is scanned in this many cells. Each gets from the first to the second number of samples, as cost allows.
_CELLS, _FEWEST_SAMPLES, _MOST_SAMPLES, _SCAN_NUMBERS = 32, 16, 128, 2**21
# A cell is smooth when a polynomial of this degree follows each signal to this share of its range.
_DEGREE, _ROUGHNESS = 5, 2e-3
# A signal that needs more cells than this is rough everywhere, and is left to the doubling of grids.
_MOST_CELLS = 2048
# A state with more coordinates is watched through this many random combinations of them.
_MOST_SIGNALS = 16


@dataclass(frozen=True)
class Breakpoints:
    """The horizon cut at `nodes` into cells that are smooth, but for the thin ones around each jump."""

    nodes: Tensor
    is_jump: Tensor

    @property
    def stretch(self) -> float:
        """The factor on a number of steps that gives each short cell its due, and takes none from the rest."""
        return float(self._demands(self.nodes.diff() / self.nodes[-1]).sum())

    @property
    def shortest(self) -> float:
        """The length of the shortest smooth cell. Equal steps must be no longer, or they may miss a pulse."""
        return float(self.nodes.diff()[~self.is_jump].min())

    def fit(self, times: Tensor) -> Tensor:
        """A grid from 0 with as many steps and the same end, that holds the nodes. One too short comes back as is."""
        inner = int((self.nodes[1:-1] < times[-1] * (1 - _thinnest(times))).sum())
        steps, nodes = len(times) - 1, torch.cat([self.nodes[: inner + 1], times[-1:]])
        if not 0 < inner < steps:
            return times
        numbers = torch.arange(steps + 1, dtype=torch.float64, device=times.device)
        places = _interpolate(nodes, times, numbers)  # in the given grid's own steps, which keeps its grading
        demands = running_sum(self._demands(places.diff() / steps))
        ends = (demands / demands[-1] * (steps - inner - 1)).round() + numbers[1 : inner + 2]
        ends = torch.cat([numbers[:1], ends])
        fitted = _interpolate(_interpolate(numbers, ends, places), numbers, times).to(times)
        return fitted.index_copy(0, ends.long(), nodes)

    def _demands(self, shares: Tensor) -> Tensor:
        return shares.clamp(min=1 / _CELLS).masked_fill(self.is_jump[: len(shares)], 0)


@torch.no_grad()
def breakpoints_of(system: System, functional: PathFunctional | None, horizon: float) -> Breakpoints | None:
    """The breakpoints up to a finite `horizon`, from the functions near the start. None if any grid will do."""
    watched = functional if functional is not None and functional.time_dependent and not functional.is_final else None
    takes_own_steps = isinstance(system.flow, BlackBox) or system.is_discrete
    if not (system.time_dependent or watched) or takes_own_steps or not 0 < horizon < torch.inf:
        return None
    is_batched = system.vectorised and (watched is None or watched.vectorised)
    samples = _MOST_SAMPLES if is_batched else 2 * _FEWEST_SAMPLES
    while samples > _FEWEST_SAMPLES and samples * _CELLS * system.size > _SCAN_NUMBERS:
        samples //= 2
    even = torch.linspace(0, horizon, _CELLS + 1, dtype=system.start.dtype, device=system.start.device)
    scan = _Scan(_signal(system, watched), even, samples)
    cells = scan.divide(torch.stack([even[:-1], even[1:]], 1))
    if cells is None or not len(cells):
        return None
    jumps = scan.brackets(cells)
    if len(jumps):  # the cells that closed in on them are of no further use
        edges = torch.cat([even[~_is_within(even, jumps)], even[[0, -1]], jumps.flatten()]).unique()
        smooth = torch.stack([edges[:-1], edges[1:]], 1)
        if (cells := scan.divide(smooth[~_is_within(smooth.mean(1), jumps)])) is None:
            return None
    nodes = torch.cat([even[[0, -1]], cells.flatten(), jumps.flatten()]).unique()
    return Breakpoints(nodes, _is_within((nodes[:-1] + nodes[1:]) / 2, jumps))


def around_jumps(times: Tensor) -> list[int]:
    """The points of a fitted grid that bound its thin steps. A coarser grid must keep them."""
    thin = (times.diff() <= 16 * _thinnest(times) * (times[-1] - times[0])).nonzero()[:, 0]
    return torch.cat([thin, thin + 1]).tolist()


def _signal(system: System, functional: PathFunctional | None) -> Signal:
    """`t ↦ (n, k)`: the velocity under a control, and the observed function, at one state beside the start."""
    _, x, u = (value[0] for value in sample_points(system))

    def values(t: Tensor) -> Tensor:
        states = x.expand(len(t), -1)
        velocity = system.velocity(t, states, u.expand(len(t), -1)).nan_to_num(0, 0, 0)
        if system.size > _MOST_SIGNALS:
            velocity = velocity @ fixed_normals((system.size, _MOST_SIGNALS), x)
        return (
            velocity if functional is None else torch.cat([velocity, functional.at(t, states).nan_to_num(0, 0, 0)], 1)
        )

    return lambda t: torch.cat([values(part) for part in t.split(max(1, _SCAN_NUMBERS // 8 // system.size))])


class _Scan:
    """Halves cells `(n, 2)` until the `signal` is smooth on each. Its scale is that on the `even` ones."""

    def __init__(self, signal: Signal, even: Tensor, samples: int) -> None:
        self.signal, self.samples, self.horizon = signal, samples, float(even[-1])
        self.thinnest = _thinnest(even) * self.horizon
        self.allowed: Tensor | None = None

    def divide(self, cells: Tensor) -> Tensor | None:
        """The parts of those `cells` that had to be halved, or None if they are too many."""
        parts, samples = [cells[:0]], self.samples
        rough = cells[self._is_rough(cells, samples)]
        while len(rough):
            middles, samples = rough.mean(1), max(samples // 2, _FEWEST_SAMPLES)
            cells = torch.stack([rough[:, 0], middles, middles, rough[:, 1]], 1).view(-1, 2)
            is_open = self._is_rough(cells, samples) & (cells.diff()[:, 0] > self.thinnest)
            parts.append(cells[~is_open])
            if len(rough := cells[is_open]) > _MOST_CELLS // 4:
                return None
        return torch.cat(parts)

    def brackets(self, cells: Tensor) -> Tensor:
        """Intervals `(n, 2)` that hold the jumps well inside them, from the cells that never became smooth."""
        thin = cells[cells.diff()[:, 0] <= self.thinnest]
        if not len(thin):
            return thin
        low = thin[:, 0].sort().values
        is_new = torch.cat([low.new_ones(1, dtype=torch.bool), low.diff() > 8 * self.thinnest])
        ends = [low[is_new] - 2 * self.thinnest, low[is_new.roll(-1)] + 3 * self.thinnest]
        return torch.stack(ends, 1).clamp(0, self.horizon)

    def _is_rough(self, cells: Tensor, samples: int) -> Tensor:
        shares = torch.linspace(0, 1, samples + 1, dtype=cells.dtype, device=cells.device)
        values = self.signal(torch.lerp(cells[:, :1], cells[:, 1:], shares).flatten()).unflatten(0, (len(cells), -1))
        if self.allowed is None:
            low, high = values.flatten(0, 1).aminmax(dim=0)
            self.allowed = _ROUGHNESS * (high - low) + 100 * torch.finfo(cells.dtype).eps * torch.maximum(-low, high)
        basis = torch.linalg.qr(torch.linalg.vander(2 * shares - 1, N=_DEGREE + 1)).Q
        values = values - values[:, :1]
        return ((values - basis @ (basis.T @ values)).abs() > self.allowed).flatten(1).any(1)


def _thinnest(like: Tensor) -> float:
    """The share of the horizon to which a jump is located: far below any `rtol`, and well above rounding."""
    return max(1e-12, 8 * torch.finfo(like.dtype).eps)


def _is_within(times: Tensor, intervals: Tensor) -> Tensor:
    return ((times[:, None] >= intervals[:, 0]) & (times[:, None] <= intervals[:, 1])).any(1)


def _interpolate(x: Tensor, known: Tensor, values: Tensor) -> Tensor:
    """Linear interpolation in float64 through rising `known` points."""
    x, known, values = x.double(), known.double(), values.double()
    left = (torch.searchsorted(known, x.contiguous()) - 1).clamp(0, len(known) - 2)
    return torch.lerp(values[left], values[left + 1], (x - known[left]) / (known[left + 1] - known[left]))
