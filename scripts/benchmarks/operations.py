"""What a call would ask of a GPU, counted on the CPU: the kernels that the host launches, and its waits for them."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from ldtorch import tuning
from ldtorch.numerics import cuda_graphs

_NO_KERNEL = {
    *("empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided", "scalar_tensor", "lift_fresh"),
    *(
        "detach",
        "alias",
        "_unsafe_view",
        "_reshape_alias",
        "is_same_size",
        "_efficientzerotensor",
        "_local_scalar_dense",
    ),
}
# Their results, or the shapes of those, are needed on the host.
_WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "linalg_eig", "_linalg_eigvals"),
    *("_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_matrix_exp"),
}
_BLOCKING_COPIES = {Tensor.tolist, Tensor.numpy, Tensor.new_tensor, torch.tensor}


class _Operations(TorchDispatchMode):
    """Shows `see` each operation that has a kernel of its own, and `wait` each wait."""

    def see(self, function: Any, args: Any, kwargs: Any, result: Any) -> None: ...

    def wait(self) -> None: ...

    def __enter__(self) -> Self:
        self._copies = _Copies(self.wait).__enter__()
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        self._copies.__exit__(*exception)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, function.overloadpacket.__name__
        if torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), "CompositeImplicitAutograd"):
            TorchDispatchMode.__enter__(self)  # inference mode has not taken it apart
            try:
                if (result := function.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
            finally:
                TorchDispatchMode.__exit__(self, None, None, None)
        is_masked = name.startswith("index") and any(getattr(i, "dtype", 0) == torch.bool for i in _indices(args))
        if name in _WAITING or is_masked or (name == "repeat_interleave" and not kwargs.get("output_size")):
            self.wait()
        result = function(*args, **kwargs)
        if not (function.is_view or torch.Tag.inplace_view in function.tags or name in _NO_KERNEL):
            self.see(function, args, kwargs, result)
        return result


def _indices(args: Any) -> Sequence[Any]:
    return args[1] if isinstance(args[1], (list, tuple)) else ()


class _Copies(TorchFunctionMode):
    def __init__(self, wait: Callable[[], None]) -> None:
        super().__init__()
        self.wait = wait

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _BLOCKING_COPIES:
            self.wait()
        return function(*args, **kwargs or {})


class Count(_Operations):
    """The `launches` within it, and the `waits` by the file of the library, or of `torch.optim`, that asked."""

    def __init__(self) -> None:
        super().__init__()
        self.launches, self.waits = 0, Counter[str]()

    def see(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        self.launches += 1

    def wait(self) -> None:
        frame = sys._getframe()
        while frame.f_back and not frame.f_globals["__name__"].startswith(("ldtorch.", "torch.optim.")):
            frame = frame.f_back
        self.waits[frame.f_globals["__name__"]] += 1

    @property
    def own_waits(self) -> int:
        """Those outside `torch.optim`."""
        return sum(count for name, count in self.waits.items() if not name.startswith("torch.optim."))


def counted(call: Callable[[], Any]) -> Count:
    with Count() as count:
        call()
    return count


class Recording(_Operations):
    """A CUDA graph's stand-in. It repeats operations with the same memory and numbers, and refuses a wait."""

    replays = 0

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Any] = []

    def see(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        with torch.inference_mode():
            self.operations.append((function, *tree_map_only(Tensor, Tensor.detach, (args, kwargs, result))))

    def wait(self) -> None:
        raise RuntimeError("called a synchronizing operation")

    def replay(self) -> None:
        Recording.replays += 1
        torch.zeros(())  # the one launch
        with _disable_current_modes(), torch.inference_mode():
            for function, args, kwargs, result in self.operations:
                for old, new in zip(tree_leaves(result), tree_leaves(function(*args, **kwargs)), strict=True):
                    if isinstance(old, Tensor) and old.data_ptr() != new.data_ptr():
                        old.copy_(new)


def _capture(work: Callable[[], Any], device: torch.device, generators: Any) -> tuple[Callable[[], None], Any]:
    with torch.inference_mode(False), torch.no_grad():
        with cuda_graphs.Rehearsal(device):
            work()
        with Recording() as recording:
            outputs = work()
    return recording.replay, outputs


@contextmanager
def as_on_a_gpu(graphs: bool = True) -> Iterator[None]:
    """Take a GPU's path through the library: its sizes, and with `graphs` its replays."""
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(tuning.TABLE, cpu=tuning.TABLE["accelerator"]))
        stack.enter_context(mock.patch.multiple(cuda_graphs, is_available=lambda _: graphs, capture=_capture))
        yield
