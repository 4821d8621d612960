"""Blocks of steps as CUDA graphs, which the host launches once instead of once for each operation.

A block is a function of tensors whose shapes are fixed, and which never waits for the device. A graph repeats its
kernels on the same addresses, so the tensors and numbers that the function captures must stay as they were.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ldtorch.errors import PerformanceWarning, warn
from ldtorch.numerics import cuda_graphs
from ldtorch.tuning import tuning

Tensors = tuple[Tensor, ...]
Index = int | Tensor
"""The number of a step. In a graph it must lie on the device, as a tensor `(1,)`."""

# A capture costs two plain calls more, so it waits until a block has come up so often.
_SIGHTINGS = 2
# Each graph holds its arguments and its results.
_MOST_GRAPHS = 8
BLOCK_STEPS = 16
"""The steps of `repeat` in one graph. More would save few launches, and delay the first replay."""


def repays_replay(numbers: float, device: torch.device) -> bool:
    """Whether operations on so many `numbers` would leave `device` waiting for the host."""
    return numbers <= tuning(device).dispatch and cuda_graphs.is_available(device)


def entry(table: Tensor, step: Index) -> Tensor:
    """`table[step]`, with no wait."""
    return table[step] if isinstance(step, int) else table.index_select(0, step)[0]


def agree(found: Sequence[Tensor], expected: Sequence[Tensor], tolerance: float | None = None) -> bool:
    """Whether two ways to one result differ by no more than a relative `tolerance`, by default much rounding."""

    def is_close(one: Tensor, other: Tensor) -> Tensor:
        if not (other.is_floating_point() or other.is_complex()):
            return (one == other).all()
        error, size = (each.abs().nan_to_num(0, 0).norm() for each in (one - other, other))
        return (error <= (tolerance or torch.finfo(other.dtype).eps ** 0.5) * size) & (
            one.isfinite() == other.isfinite()
        ).all()

    return bool(torch.stack([is_close(*pair) for pair in zip(found, expected, strict=True)]).all())


class Replayer:
    """Calls blocks, and replays those that come up again. A first replay is checked against the plain call.

    Blocks may draw from the `generators`. After one failure all run as they are.
    """

    def __init__(self, *generators: torch.Generator) -> None:
        self.generators, self.has_failed = generators, False
        self._sightings: Counter[Hashable] = Counter()
        self._graphs: dict[Hashable, tuple[Callable[[], None], Tensors, Tensors]] = {}

    def __call__(self, name: Hashable, block: Callable[..., Tensors], *arguments: Tensor) -> Tensors:
        """`block(*arguments)`. Blocks of one `name` must do the same."""
        key = name, *((argument.shape, argument.dtype) for argument in arguments)
        if key in self._graphs:
            replay, inputs, outputs = self._graphs[key]
            for buffer, argument in zip(inputs, arguments, strict=True):
                buffer.copy_(argument)
            replay()
            return tuple(output.clone() for output in outputs)
        self._sightings[key] += 1
        if self.has_failed or self._sightings[key] < _SIGHTINGS or len(self._graphs) == _MOST_GRAPHS:
            return block(*arguments)
        return self._captured(key, block, arguments)

    def _captured(self, key: Hashable, block: Callable[..., Tensors], arguments: Tensors) -> Tensors:
        generators = self.generators
        before = [generator.get_state() for generator in generators]
        expected = block(*arguments)  # an error in the user's own function must reach the user
        after = [generator.get_state() for generator in generators]
        with torch.inference_mode(False):
            inputs = tuple(argument.detach().clone() for argument in arguments)
        try:
            replay, outputs = cuda_graphs.capture(lambda: block(*inputs), inputs[0].device, generators)
            _set_states(generators, before)
            replay()
            trouble = None if agree(outputs, expected) else "its replay gave another result"
        except RuntimeError as error:
            trouble = str(error).splitlines()[0]
        _set_states(generators, after)
        if trouble is None:
            self._graphs[key] = replay, inputs, outputs
            return expected
        self.has_failed = True
        warn(
            f"A block of steps cannot run as a CUDA graph ({trouble}), so each operation is launched alone, which is "
            "slower. Keep the model's tensors on the device, and neither create nor read any from Python in its "
            "functions.",
            PerformanceWarning,
        )
        return expected


def _set_states(generators: Sequence[torch.Generator], states: Sequence[Tensor]) -> None:
    for generator, state in zip(generators, states, strict=True):
        generator.set_state(state)


def repeat(
    step: Callable[..., Tensors],
    steps: range,
    carried: Tensors,
    fixed: Tensors = (),
    replayer: Replayer | None = None,
    name: Hashable = None,
) -> Tensors:
    """`carried = step(n, *carried, *fixed)` for each `n` of `steps`, with a `replayer` in blocks."""
    count = len(carried)

    def through(numbers: Sequence[Index], *tensors: Tensor) -> Tensors:
        moving = tensors[:count]
        for number in numbers:
            moving = step(number, *moving, *tensors[count:])
        return moving

    while replayer is not None and len(steps) > 1:
        part, steps = steps[:BLOCK_STEPS], steps[BLOCK_STEPS:]
        numbers = torch.arange(part.start, part.stop, device=carried[0].device)
        carried = replayer(name, lambda numbers, *rest: through(numbers.split(1), *rest), numbers, *carried, *fixed)
    return through(steps, *carried, *fixed)


class Signature(TorchDispatchMode):
    """Notes the operations within it, with their numbers and the tensors that they take from outside.

    While two signatures are equal, a graph of that code is still right. A signature keeps its tensors alive.
    """

    def __init__(self, *arguments: Tensor) -> None:
        super().__init__()
        self.entries: list[Any] = []
        self._own = {id(argument): argument for argument in arguments}
        self._captured: list[Tensor] = []

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.entries.append(function)
        for leaf in tree_leaves((args, kwargs)):
            if not isinstance(leaf, Tensor):
                self.entries.append(leaf)
            elif id(leaf) not in self._own:
                self._captured.append(leaf.detach())
                place = leaf.data_ptr() if leaf.layout == torch.strided else id(leaf)
                # A number on the host goes into a kernel by its value.
                self.entries.append(leaf.item() if leaf.is_cpu and not leaf.ndim else (place, leaf.shape))
        result = function(*args, **kwargs or {})
        self._own |= {id(leaf): leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)}
        return result
