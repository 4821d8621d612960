"""One look at a user's function before any long work: its shape, NaN, batching and a cut gradient."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ldtorch import errors
from ldtorch.binding.arguments import COMPLEX_CURE, ComplexValues
from ldtorch.binding.batching import Batched, NativelyBatched, modules_of, with_batch_axis
from ldtorch.binding.layers import PlainKernels, WithPlainKernels
from ldtorch.binding.wrappers import TakesBatches
from ldtorch.errors import InputError, PerformanceWarning
from ldtorch.numerics.derivatives import pull_back
from ldtorch.numerics.draws import fixed_normals
from ldtorch.numerics.muting import muted

# A function is also tried this share of the start's size away from it, as a start is often a special point.
_BESIDE = 0.05
_PASSED = WeakIdKeyDictionary()
_CUT_CURE = (
    "Keep to torch operations: return a tuple or torch.stack([...]) instead of torch.tensor([...]), use torch.sin "
    "instead of math.sin or NumPy, drop .detach() and .item(), and pass create_graph=True to torch.autograd.grad."
)


class NotFinite(InputError):
    """A function has no value at the start. A caller that knows why may say so."""


def probe(
    function: Callable[..., Any],
    name: str,
    *examples: Tensor,
    time_dependent: bool,
    differentiable: bool = True,
    warn: bool = True,
) -> Batched:
    """Try `function` at `examples` (its arguments after the time, in the user's shapes) and return it batched.

    The caller checks the result's `shape`. With `differentiable`, a gradient that autograd cannot see is refused.
    """
    _refuse_training_layers(function, name)
    kind = NativelyBatched if isinstance(function, TakesBatches) else Batched
    batched = kind(function, [example.shape for example in examples], time_dependent)
    t, flat = examples[0].new_zeros(()), [example.detach().reshape(-1) for example in examples]
    with torch.no_grad(), _buffers_unchanged(function, name), PlainKernels() as layers:
        value = _first_call(batched, name, t, flat)
    if layers.met:
        batched.function = WithPlainKernels(batched.function)
    batched.shape = value.shape
    if not torch.isfinite(value).all():
        raise NotFinite(
            f"{name} returned NaN or infinity at the start. Check the start, and look for a division by zero "
            "or a root or logarithm of a negative number."
        )
    use = (
        batched.argument_shapes,
        value.shape,
        t.dtype,
        t.device,
        time_dependent,
        differentiable,
        batched.calls_autograd,
    )
    if use in (passed := _passed_by(function)):
        return batched
    with torch.no_grad():
        obstacle = None if kind is NativelyBatched else _batching_obstacle(batched, t, flat)
    batched.vectorised = obstacle is None
    if differentiable:
        obstacle = _check_gradient(batched, name, t, flat) or obstacle
    if obstacle is None:
        passed.add(use)
    if obstacle is not None and warn:
        errors.warn(
            f"{name} cannot be batched by torch.vmap, so it runs one state at a time, which is slow. If it takes a "
            "leading batch axis, as nn.GRU does, give the model or the Problem batched=True. Else use torch.where "
            "for an `if`, torch.sin for math.sin, torch.stack instead of writing into a new tensor, and "
            f"torch.func.grad instead of torch.autograd.grad. ({obstacle})",
            PerformanceWarning,
        )
    return batched


def _passed_by(function: Any) -> set[Hashable]:
    """The uses in which `function` has batched, with a whole gradient. A later call then only looks at its value."""
    with suppress(TypeError):  # it has no weak reference
        return _PASSED.setdefault(function, set())
    return set()


def _refuse_training_layers(function: Any, name: str) -> None:
    for module in modules_of(function):
        for layer in module.modules():
            drops = isinstance(layer, nn.modules.dropout._DropoutNd) and layer.p > 0
            if layer.training and (drops or isinstance(layer, (nn.modules.batchnorm._BatchNorm, nn.RReLU))):
                raise InputError(
                    f"{name} has a {type(layer).__name__} layer in train mode, so it is not a fixed function of the "
                    "state. Call .eval() on the module first."
                )


@contextmanager
def _buffers_unchanged(function: Any, name: str) -> Iterator[None]:
    """Refuse a module that updates itself when it is called, as spectral normalisation does, and undo the update."""
    buffers = [buffer for module in modules_of(function) for buffer in module.buffers()]
    saved = [(buffer, buffer.clone()) for buffer in buffers if buffer.layout == torch.strided]
    yield
    changed = [
        (buffer, before) for buffer, before in saved if not torch.equal(buffer.nan_to_num(), before.nan_to_num())
    ]
    for buffer, before in changed:
        buffer.copy_(before)
    if changed:
        raise InputError(
            f"{name} changes its buffers when it is called, so it is not a fixed function of the state. Call .eval() "
            "on the module first."
        )


def _first_call(batched: Batched, name: str, t: Tensor, flat: list[Tensor]) -> Tensor:
    arguments = [argument.clone() for argument in flat]
    find = _find_way_to_batch if isinstance(batched, NativelyBatched) else _find_way_to_call
    value = find(batched, name, t, arguments)
    # The version also shows a change that leaves the start as it is, such as scaling zeros.
    if any(after._version or not torch.equal(after, before) for after, before in zip(arguments, flat, strict=True)):
        raise InputError(f"{name} changes the state in place. Work on x.clone(), or build a new tensor.")
    if any(argument.requires_grad for argument in arguments):
        batched.calls_autograd = True
    return value


def _find_way_to_call(batched: Batched, name: str, t: Tensor, flat: list[Tensor]) -> Tensor:
    """The function's value, with `batched` set to give it what it needs: autograd, or a batch axis as layers do."""
    errors: list[Exception] = []
    functions = (batched.function, with_batch_axis(batched.function, batched.time_dependent))
    for batched.function, batched.calls_autograd in product(functions, (False, True)):
        try:
            return batched(t, *flat)
        except Exception as error:
            errors.append(error)
        if isinstance(errors[0], InputError):  # a refusal of the library's own must not be sidestepped
            break
    if isinstance(errors[0], ComplexValues):
        raise InputError(f"{name} returned complex numbers. {COMPLEX_CURE}") from errors[0]
    causes = dict.fromkeys(f"{type(error).__name__}: {error}" for error in errors[:2])
    raise InputError(
        f"{name} failed on a state of shape {tuple(batched.argument_shapes[0])} with "
        f"{', and under autograd with '.join(causes)}. It is called with one state at a time: a tensor, indexed by "
        "number, or for named random inputs one dict with their names. A second required argument makes the first the "
        "time. Convert any arrays that it uses with torch.as_tensor, and give its tensors the dtype and device of the "
        f"start: {t.dtype} on {t.device}."
    ) from errors[0]


def _find_way_to_batch(batched: Any, name: str, t: Tensor, flat: list[Tensor]) -> Tensor:
    """The same for a function that is said to take batches. Its rows must come out as they do alone."""
    sizes = {size for shape in batched.argument_shapes for size in shape}
    count = next(count for count in range(3, 4 + len(sizes)) if count not in sizes)  # so that no axis passes for it
    rows = [a + _BESIDE * fixed_normals((count, len(a)), a).abs() * a.abs().clamp(min=_BESIDE) for a in flat]
    times, errors = t + torch.arange(count, device=t.device) % 2, []
    ways = product((0, len(batched.argument_shapes[0])), (False, True))
    for batched.time_axes, batched.calls_autograd in ways:
        try:
            with muted():
                together, alone = batched(times, *rows), batched(times[1], *(each[1] for each in rows))
            slack = torch.finfo(t.dtype).eps ** 0.4 * _size(together.nan_to_num(0, 0, 0))
            if together.shape[1:] != alone.shape or ((together[1] - alone).abs() > slack).any():
                raise ValueError("a row's result depends on the other rows, or on chance")
            return batched(t, *flat)
        except Exception as error:
            errors.append(error)
    state, *others = ((count, *shape) for shape in batched.argument_shapes)
    noises = "".join(f", and after them noises of shape {shape}," for shape in others)
    raise InputError(
        f"With batched=True, {name} gets states of shape {state}{noises} and must return one "
        f"row for each, but {errors[0]}. Index with x[:, 0], give layers batch_first=True, and give its tensors the "
        f"dtype and device of the start: {t.dtype} on {t.device}."
    ) from errors[0]


def _batching_obstacle(batched: Batched, t: Tensor, flat: list[Tensor]) -> str | None:
    if batched.calls_autograd:
        return "it calls autograd"
    pair = [argument.repeat(2, 1) for argument in flat]
    try:
        batched(t, *pair)
    except Exception as error:
        if _is_random(lambda *arguments: batched(t, *arguments), pair):
            raise InputError(
                "A model's functions must not draw random numbers: the library adds the noise. Remove the random "
                "call, or switch the module to .eval()."
            ) from error
        return _gist(error)
    return None


def _is_random(single: Callable[..., Tensor], pair: list[Tensor]) -> bool:
    """Whether `torch.vmap` objects to nothing but randomness, or two calls beside the start differ."""

    def maps(randomness: str) -> bool:
        with suppress(Exception):
            return torch.vmap(single, randomness=randomness)(*pair) is not None
        return False

    with muted(), suppress(Exception):  # a point beside the start may lie outside the function's domain
        if maps("different") and not maps("error"):
            return True
        first, second = (single(*(rows[0] + _BESIDE * (rows[0] == 0) for rows in pair)) for _ in range(2))
        return bool(((first - second).abs() > torch.finfo(first.dtype).eps ** 0.5 * first.abs().max()).any())
    return False


def _gist(error: Exception) -> str:
    return str(error).split(". ")[0][:120]


def _check_gradient(batched: Batched, name: str, t: Tensor, flat: list[Tensor]) -> str | None:
    """Refuse a cut gradient, and tell why a batch cannot be differentiated if only single states can."""
    _refuse_cut_gradient(batched, name, t, flat)
    if not batched.vectorised or isinstance(batched, NativelyBatched):
        return None
    try:
        with torch.enable_grad():
            leaves = [argument.repeat(2, 1).requires_grad_() for argument in flat]
            pull_back(batched(t, *leaves).sum(), leaves)
    except RuntimeError as error:
        batched.vectorised = False
        return _gist(error)
    return None


def _refuse_cut_gradient(batched: Batched, name: str, t: Tensor, flat: list[Tensor]) -> None:
    """Compare autograd with differences near the start. Only a mismatch on both sides of a smooth point counts."""
    sizes = [len(argument) for argument in flat]
    centre = torch.cat(flat)
    scale = torch.where(centre != 0, centre.abs(), centre.abs().max() if centre.any() else 1.0)
    offset, direction = scale * fixed_normals((2, len(centre)), centre)
    point = (centre + _BESIDE * offset.abs()).requires_grad_()
    t = t + 0.37  # off zero, where a forcing such as sin(t) would hide its term
    step = torch.finfo(centre.dtype).eps ** (1 / 3)
    with torch.no_grad(), muted():
        try:
            batched(t, *point.detach().split(sizes))
        except Exception:  # the point lies outside the function's domain
            return
    with torch.enable_grad(), muted():
        try:
            value = batched(t, *point.split(sizes)).reshape(-1)
            weights = fixed_normals(value.shape, centre) / value.detach().abs().clamp(min=1e-3 * _size(value))
            total = (weights * value).sum()
            (gradient,) = torch.autograd.grad(total, point, allow_unused=True) if total.requires_grad else (None,)
        except Exception as error:
            raise InputError(f"{name} cuts the gradient ({_gist(error)}). {_CUT_CURE}") from error
    with torch.no_grad():
        sides = torch.stack([point - step * direction, point + step * direction])
        before, after = batched(t, *sides.split(sizes, -1)).reshape(2, -1) @ weights
        left, right = (total - before) / step, (after - total) / step
        slope = 0.0 if gradient is None else gradient @ direction
        rounding = 100 * step**2 * (weights * value).abs().sum()
        if ((left + right) / 2 - slope).abs() > 10 * (left - right).abs() + 1e-3 * left.abs() + rounding:
            raise InputError(f"{name} cuts the gradient: autograd disagrees with its finite differences. {_CUT_CURE}")


def _size(value: Tensor) -> float:
    return float(value.detach().abs().max()) or 1.0
