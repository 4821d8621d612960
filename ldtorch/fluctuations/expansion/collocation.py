"""Hamilton's equations `ż = f(z)` on a grid, by the Hermite–Simpson rule of fourth order, and their linearisation.

A step is `z₁ − z₀ = h (f₀ + 4 f(m) + f₁)/6`, with the midpoint `m = (z₀ + z₁)/2 − h (f₁ − f₀)/8`.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldtorch.fluctuations.expansion.gaussian import GaussianPaths
from ldtorch.fluctuations.expansion.hamilton import Boundaries, Trajectory, derivatives, flow, trapezoid_weights
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.linear.bidiagonal import Bidiagonal
from ldtorch.numerics.linear.hermite import interleave, relations, simpson
from ldtorch.transitions.mam.frame import SAME

# A soft mode outgrows all others by its own softness at each iteration, so a few reveal it.
_POWER_ITERATIONS = 4
_BALANCING_ITERATIONS = 12


class Collocation(GaussianPaths):
    """The residual of the equations on a trajectory, and their Jacobian, which is factorised in float64.

    The unknowns are the points, then λ, then the inputs. The residual is the `defects` of the steps, and the `misses`
    of the start, the last momentum, the constraint and the inputs.
    """

    route = "riccati"

    def __init__(self, boundaries: Boundaries, trajectory: Trajectory) -> None:
        self.boundaries, self.trajectory = boundaries, trajectory
        times, z = trajectory.times, trajectory.points
        self.width, self.dt = z.shape[1] // 2, times.diff().double()
        h = times.diff()[:, None]
        lagrangian, self.velocity, jacobian = flow(boundaries.hamiltonian, times, z)
        self.midpoints = (z[:-1] + z[1:]) / 2 - h / 8 * self.velocity.diff(dim=0)
        halfway = flow(boundaries.hamiltonian, times[:-1] + h[:, 0] / 2, self.midpoints)
        self.jacobian, self.middle_jacobian = jacobian.double(), halfway[2].double()
        self.defects = (z.diff(dim=0) - h * simpson(self.velocity, halfway[1])).double()
        theta, (first, cost) = trajectory.momenta[0], boundaries.launch(trajectory.inputs)
        spread = boundaries.covariance @ theta
        self.action = h[:, 0] @ simpson(lagrangian, halfway[0]) + theta @ spread / 2 + cost
        pull, self.launch_slope, self.stiffness = self._linearise_launch()
        ends, self.normal, self.curvature = self._linearise_end()
        self.misses = torch.cat([trajectory.states[0] - first - spread, ends, pull]).double()

    @property
    def is_finite(self) -> bool:
        parts = self.jacobian, self.middle_jacobian, self.misses, self.curvature, self.stiffness
        return bool(torch.stack([part.sum() for part in parts]).sum().isfinite())

    def _linearise_launch(self) -> tuple[Tensor, Tensor, Tensor]:
        """For `cost − θ·launch`: its gradient in the inputs, the launch's Jacobian, and its Hessian."""
        inputs, theta = self.trajectory.inputs, self.trajectory.momenta[0]
        count = len(inputs)
        if not count:
            return inputs, self.dt.new_zeros(self.width, 0), self.dt.new_zeros(0, 0)

        def loss(point: Tensor) -> Tensor:
            first, cost = self.boundaries.launch(point[..., :count])
            return cost - (first * point[..., count:]).sum(-1)

        _, gradient, hessian = (part[0] for part in derivatives(loss, torch.cat([inputs, theta])[None]))
        return gradient[:count], -hessian[count:, :count].double(), hessian[:count, :count].double()

    def _linearise_end(self) -> tuple[Tensor, Tensor, Tensor]:
        """The misses at the end, the constraint's gradient, and the Hessian of `gain + λ miss`."""
        trajectory, multiplier = self.trajectory, self.trajectory.multiplier
        miss, normal, bending = (part[0] for part in derivatives(self.boundaries.miss, trajectory.states[-1:]))
        _, pull, curvature = (part[0] for part in derivatives(self.boundaries.gain, trajectory.states[-1:]))
        misses = torch.cat([trajectory.momenta[-1] - pull - multiplier * normal, miss[None]])
        return misses, normal.double(), (curvature + multiplier * bending).double()

    def _conditions(self) -> Tensor:
        """The Jacobian of the `misses` in the first point, the last point, λ and the inputs."""
        w, count = self.width, len(self.stiffness)
        one = torch.eye(w, dtype=torch.float64, device=self.dt.device)
        start = torch.cat([one, -self.boundaries.covariance, one.new_zeros(w, 2 * w + 1), -self.launch_slope], 1)
        end = pad(torch.cat([-self.curvature, one, -self.normal[:, None]], 1), (2 * w, count))
        constraint = pad(self.normal[None], (2 * w, w + 1 + count))
        inputs = torch.cat([pad(-self.launch_slope.T, (w, 2 * w + 1)), self.stiffness], 1)
        return torch.cat([start, end, constraint, inputs])

    @cached_property
    def scale(self) -> Tensor:
        """A size for each coordinate of `z`, with those of `y` and θ reciprocal, that evens out the Jacobian."""
        width = self.width
        with torch.no_grad():
            moves = torch.tensordot(self.dt, self.middle_jacobian.abs(), 1)
            moves[:width, width:] += (self.launch_slope @ self.launch_slope.T).abs()
            moves[width:, :width] += self.curvature.abs() + torch.diag(self.trajectory.momenta[-1] ** 2)
            sizes = moves.new_ones(width)
            for _ in range(_BALANCING_ITERATIONS):
                scale = torch.cat([sizes, 1 / sizes])
                rows = 1 + moves @ scale / scale
                sizes = sizes * (rows[:width] / rows[width:]) ** 0.25
        return torch.cat([sizes, 1 / sizes])

    @cached_property
    def _factors(self) -> tuple[Bidiagonal, Tensor, Tensor]:
        """In units of `scale`: the chain of the steps, and the matrix left for the ends. Last, the misses' sizes."""
        scale, others = self.scale, 1 + len(self.stiffness)
        ratios = scale / scale[:, None]
        chain = Bidiagonal(*relations(self.dt, self.jacobian * ratios, self.middle_jacobian * ratios))
        columns, rows = pad(scale.repeat(2), (0, others), value=1.0), pad(scale, (0, others), value=1.0)[:, None]
        return chain, torch.cat([pad(chain.ends, (0, others)), self._conditions() * columns / rows]), rows

    def solve(self, defects: Tensor, misses: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of the points `(steps + 1, 2w, k)` and of the other unknowns that cause these `k` residuals."""
        (chain, ends, rows), scale = self._factors, self.scale[:, None]
        reduced, tops = chain.reduce(defects / scale)
        solved = torch.linalg.solve_ex(ends, torch.cat([reduced, misses / rows])).result
        points, others = solved.tensor_split([4 * self.width])
        return scale * chain.expand(points.unflatten(0, (2, -1)), tops), others

    def newton_step(self, residual: "Collocation") -> tuple[Tensor, Tensor]:
        """What to take from the unknowns to cancel the `residual`, whose graph it carries."""
        points, others = self.solve(residual.defects[..., None], residual.misses[:, None])
        return points[..., 0], others[:, 0]

    def covariance(self, forces: Tensor) -> Tensor:
        pulls = self.dt.new_zeros(len(self.stiffness), len(forces))
        return self._response(forces.movedim(0, -1).double(), pulls)[0].movedim(-1, 0).to(forces)

    def _response(self, forces: Tensor, pulls: Tensor) -> tuple[Tensor, Tensor]:
        """The conditional covariance over ε, applied to `forces` `(steps + 1, w, k)` and to `pulls` on the inputs."""
        misses = torch.cat([pad(forces[-1], (0, 0, self.width, 1)), pulls])
        points, others = self.solve(self._kicks @ forces[:-1], misses)
        return points[:, : self.width], others[1:]

    @cached_property
    def _kicks(self) -> Tensor:
        """The defect of each step for a jump of the momentum at its beginning."""
        return relations(self.dt, self.jacobian, self.middle_jacobian)[0][..., self.width :]

    @cached_property
    def log_density(self) -> Tensor:
        """`log D`, where `miss` has the density `D exp(−S/ε)/√(2πε)` at zero, under the weight `exp(gain/ε)`."""
        (chain, ends, _), width = self._factors, self.width
        # The chain's determinant is the propagator's times those of each `after`. The propagator of the momenta alone,
        # without H_xx, has the determinant exp(−∫tr H_xθ dt), in the discrete form that cancels for stiff modes too.
        alone = relations(self.dt, *(each[:, width:, width:] for each in (self.jacobian, self.middle_jacobian)))
        after = relations(self.dt, self.jacobian, self.middle_jacobian)[1]
        logs = [torch.linalg.slogdet(blocks).logabsdet.sum() for blocks in (after, *alone)]
        reference = logs[0] + logs[1] - logs[2]
        return ((reference - chain.log_pivots - torch.linalg.slogdet(ends).logabsdet) / 2).to(self.velocity)

    @cached_property
    def softest(self) -> float:
        """The least curvature of the second variation, of which the cost alone has 1. Above ½ it reads as 1."""
        width, weights = self.width, trapezoid_weights(self.trajectory.times).double()
        bending = -weights[:, None, None] * self.jacobian[:, width:, :width]
        bending[-1] += self.curvature
        forces = fixed_normals((len(weights), width, 1), weights) / self.scale[:width, None]
        path, inputs = self._response(forces, fixed_normals((len(self.stiffness), 1), weights))
        for _ in range(_POWER_ITERATIONS):
            size = (path.norm() + inputs.norm()).clamp(min=torch.finfo(path.dtype).tiny)
            forces, pulls = bending @ path / size, (inputs - self.stiffness @ inputs) / size
            path, inputs = self._response(forces, pulls)
        # Their quotient tends to μ/(1 − μ), for the eigenvalue 1 − μ.
        gain = float((path * (bending @ path)).sum() + (inputs * (inputs - self.stiffness @ inputs)).sum())
        variance = float((forces * path).sum() + (pulls * inputs).sum())
        # Where the constraint leaves no freedom, both are rounding.
        is_rigid = float(path.norm() + inputs.norm()) < SAME
        return 1.0 if is_rigid or abs(gain) <= abs(variance) else variance / (variance + gain)

    def doubled(self) -> Trajectory:
        """The trajectory with its midpoints."""
        old = self.trajectory
        middles = (old.times[:-1] + old.times[1:]) / 2
        return replace(old, times=interleave(old.times, middles), points=interleave(old.points, self.midpoints))
