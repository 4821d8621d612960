"""Newton steps and leading eigenvalues for states too large for a dense Jacobian.

Steps are by restarted GMRES (Saad and Schultz, 1986) and eigenvalues by a block form of Davidson's method (1975). Both
are preconditioned by the resolvent `(s − L)⁻¹` of the stiff part, with `s` beyond its growth and the nonlinear rate.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ldtorch.equilibria.linear import MANY_ROUNDINGS, growth
from ldtorch.errors import ConvergenceError
from ldtorch.models.fingerprints import sample_points
from ldtorch.models.operators import Operator
from ldtorch.models.system import System
from ldtorch.numerics.derivatives import autograd_on, pull_back
from ldtorch.numerics.draws import fixed_normals

# Each cycle of GMRES keeps this many vectors.
_KRYLOV, _CYCLES = 60, 6
# At least this many eigenvalues are found, and more for as long as the last is not stable.
_LEADING, _MOST_LEADING = 8, 128
# The search space grows to this many blocks before it restarts, this many times at most.
_BLOCKS, _RESTARTS = 10, 60
# A cluster of eigenvalues comes apart slowly. After so many blocks this accuracy, relative to each real part, will do.
_PATIENCE, _DECIDED = 30, 1e-2

Map = Callable[[Tensor], Tensor]


def conserved_modes(system: System, *, noise: bool = True) -> Tensor:
    """Which modes of a field neither its drift nor its `noise` moves, in the shape of its coefficients."""
    assert system.flow.stiff is not None
    basis, (t, x, u) = system.flow.stiff.linear.basis, sample_points(system)
    with torch.no_grad():
        motions = [system.flow.stiff.remainder(t, x), *([system.noise.push(t, x, u)] if noise else [])]
        sizes = [basis.from_flat(motion).abs().amax(0) for motion in motions]
        linear = system.flow.stiff.linear.multiply(system.flow.stiff.linear.symbol, basis.from_flat(x))
    still = [size <= MANY_ROUNDINGS * torch.finfo(x.dtype).eps * size.max() for size in sizes]
    return torch.stack([*still, (linear == 0).all(0)]).all(0)


class Linearisation:
    """Products with the drift's Jacobian `J` at one state, for rows `(n, size)`, and a preconditioner for it."""

    def __init__(self, system: System, state: Tensor, *, noise: bool) -> None:
        self.system, self.state, self.stiff = system, state.detach(), system.flow.stiff
        self._graphs: dict[int, tuple[Tensor, ...]] = {}
        self.project: Map = lambda rows: rows
        self.precondition: Map = self.project
        self.rate = 1.0
        if self.stiff is not None:
            linear = self.stiff.linear
            if len(linear.basis.point_shape):
                self.project = Operator(linear.basis, (~conserved_modes(system, noise=noise)).to(state.dtype))
            fastest = linear.eigenvalues().detach().real.max()
            self.rate = self._explicit_rate(linear)
            resolvent = (linear * -1.0 + (float(fastest.clamp(min=0)) + self.rate)).inverse()
            self.precondition = lambda rows: self.project(resolvent(rows)).detach()

    def _explicit_rate(self, linear: Operator) -> float:
        """How fast the nonlinear terms act on the slow modes."""
        rates = linear.eigenvalues().detach().abs()
        slowest = float(torch.where(rates > 0, rates, torch.inf).min().nan_to_num(posinf=1.0))
        smooth = (linear @ linear.T * slowest**-2 + 1.0).inverse()(fixed_normals((1, self.system.size), self.state))
        return max(slowest, float((self(smooth) - linear(smooth)).norm() / smooth.norm()))

    def __call__(self, rows: Tensor, transposed: bool = False) -> Tensor:
        if len(rows) not in self._graphs:
            with autograd_on():
                x = self.state.expand(len(rows), -1).clone().requires_grad_()
                cotangent = torch.zeros_like(x, requires_grad=True)
                drift = self.system.drift(x.new_zeros(()), x)
                pulled = pull_back(drift, [x], cotangent, create_graph=True)[0]
                self._graphs[len(rows)] = pulled, cotangent, drift, x
        pulled, cotangent, drift, x = self._graphs[len(rows)]
        return (pull_back(drift, [x], rows) if transposed else pull_back(pulled, [cotangent], rows))[0]

    def solve(self, right_side: Tensor, rtol: float, transposed: bool = False) -> tuple[Tensor, float]:
        """`J⁻¹ right_side` by restarted GMRES, and the relative residual after preconditioning."""
        solution, size = torch.zeros_like(right_side), float(self.precondition(right_side).norm())
        left = size
        for _ in range(_CYCLES):
            if not left > rtol * size:
                break
            residual = self.precondition(right_side - self(solution[None], transposed)[0])
            change, left = _gmres(lambda v: self.precondition(self(v[None], transposed))[0], residual, rtol * size)
            solution = solution + change
        return solution, left / size if size else 0.0

    def leading_eigenvalues(self) -> tuple[Tensor, float]:
        """Those of greatest real part, falling, down to a stable one, and their accuracy (block Davidson)."""
        count = _LEADING
        while True:
            values, accuracy = self._davidson(count)
            if growth(values, self.system)[-1] < -accuracy or 2 * count > _MOST_LEADING:
                return values, accuracy
            count *= 2

    def _davidson(self, count: int) -> tuple[Tensor, float]:
        new = self.precondition(self.precondition(fixed_normals((2 * count, self.system.size), self.state)))
        basis, images, tolerance = new[:0], new[:0], torch.finfo(new.dtype).eps ** 0.5
        for iteration in range(_BLOCKS * _RESTARTS):
            new = self.project(_orthonormal(new, basis))
            basis, images = torch.cat([basis, new]), torch.cat([images, self(new)])
            values, vectors = torch.linalg.eig(basis @ images.T)
            order = growth(values, self.system).argsort(descending=True, stable=True)
            values, vectors = values[order[:count]], vectors.T[order[: 2 * count]]
            residuals = vectors[:count] @ images.to(values) - values[:, None] * (vectors[:count] @ basis.to(values))
            parts = torch.cat([residuals.real, residuals.imag])
            new, scale = self.precondition(parts), float(values.abs().max())
            # Rounding in the stiffest modes fills a residual, so it is judged after they have been damped.
            left = float(new.norm(dim=-1).max()) * self.rate
            if left <= tolerance * scale:
                return values, 10 * tolerance * scale
            if iteration >= _PATIENCE and left <= _DECIDED * growth(values, self.system).abs().min():
                return values, 10 * left
            new = new[new.norm(dim=-1) * self.rate > tolerance * scale / 10]
            if len(basis) > _BLOCKS * count:
                kept = _orthonormal(torch.cat([vectors.real, vectors.imag]), vectors.real[:0])
                basis, images = kept @ basis, kept @ images
        raise ConvergenceError(
            "The leading eigenvalues of a fixed point did not converge. If the drift is stiff, give its linear part "
            "to the model, as ld.SPDE does."
        )


def _orthonormal(rows: Tensor, basis: Tensor) -> Tensor:
    """An orthonormal basis of what `rows` add to the orthonormal `basis`."""
    rows = torch.nn.functional.normalize(rows, dim=-1, eps=torch.finfo(rows.dtype).tiny)
    for _ in range(2):  # once is not enough in floating point
        _, sizes, rows = torch.linalg.svd(rows - rows @ basis.T @ basis, full_matrices=False)
        rows = rows[sizes > torch.finfo(rows.dtype).eps ** 0.5]
    return rows


def _gmres(operator: Map, right_side: Tensor, enough: float) -> tuple[Tensor, float]:
    """One cycle: the least-residual solution in a Krylov space, and that residual."""
    basis = right_side.new_zeros(_KRYLOV + 1, len(right_side))
    hessenberg, target = right_side.new_zeros(_KRYLOV + 1, _KRYLOV), right_side.new_zeros(_KRYLOV + 1)
    target[0], basis[0] = right_side.norm(), right_side / right_side.norm()
    for count in range(1, _KRYLOV + 1):
        image = operator(basis[count - 1]).nan_to_num(0, 0, 0)
        for _ in range(2):
            overlaps = basis[:count] @ image
            hessenberg[:count, count - 1] += overlaps
            image = image - overlaps @ basis[:count]
        hessenberg[count, count - 1], basis[count] = image.norm(), (image / image.norm()).nan_to_num(0)
        small = hessenberg[: count + 1, :count]
        weights = torch.linalg.pinv(small) @ target[: count + 1]
        left = float((small @ weights - target[: count + 1]).norm())
        if not left > enough:
            break
    return weights @ basis[:count], left
