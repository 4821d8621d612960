"""The kernel of a model that takes its own steps."""

import torch
from torch import Tensor

from ldtorch.models.parts.flow import BlackBox
from ldtorch.sampling.kernels.kernel import MarkovKernel, Move, untilted
from ldtorch.sampling.streams import Stream


class SimulatorKernel(MarkovKernel):
    """Particles that the model's own `step` moves. Integrals are trapezoid sums, and extremes those on the grid."""

    def advance(self, t: Tensor, dt: float, rows: Tensor, stream: Stream, tilt: Tensor | None = None) -> Move:
        assert isinstance(self.system.flow, BlackBox) and tilt is None
        x, seed = rows[:, : self.size], int(torch.randint(2**62, (), generator=stream.generator, device=stream.device))
        if len(x) and x.sum().isfinite():
            after = self.system.flow.step(float(t), x, dt, seed)
        else:  # a legacy solver may not survive a NaN
            sound = x.isfinite().all(-1).nonzero()[:, 0]
            after = (
                x.index_copy(0, sound, self.system.flow.step(float(t), x[sound], dt, seed)) if len(sound) else x.clone()
            )
        return untilted(self.recorded(t, dt, rows, after))
