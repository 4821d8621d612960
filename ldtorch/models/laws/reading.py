"""From the user's `torch.distributions` objects to laws."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as D
from torch.special import log_ndtr

from ldtorch.binding.arguments import placement
from ldtorch.errors import InputError
from ldtorch.models.laws import cramer, quantiles
from ldtorch.models.laws.custom import CustomQuantile
from ldtorch.models.laws.discrete import tabulated_steps
from ldtorch.models.laws.field import GaussianField
from ldtorch.models.laws.law import Law, Mapped, Transformed
from ldtorch.models.laws.normal import CorrelatedNormals, Normals
from ldtorch.models.laws.quantiles import Quantile

# Older versions of torch lack this law, and then nothing is an instance of it.
_GeneralizedPareto: Any = getattr(D, "GeneralizedPareto", type("Absent", (), {}))
_HEAVY = (D.Cauchy, D.HalfCauchy, D.StudentT, D.LogNormal, D.Pareto, D.FisherSnedecor, D.InverseGamma)
_NESTED = (D.Distribution, D.Transform, D.constraints.Constraint)


def tensors_of(value: Any) -> Iterator[Tensor]:
    """The floating-point tensors that a distribution, or a list of them, holds."""
    if isinstance(value, Tensor) and value.is_floating_point():
        yield value
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from tensors_of(item)
    elif isinstance(value, GaussianField):
        yield from tensors_of(value.like)
    elif isinstance(value, _NESTED):
        yield from tensors_of(list(_attributes(value).values()))


def _attributes(value: Any) -> dict[str, Any]:
    """What an object holds, less a transform's cached inverse, which points back at it."""
    is_forward = isinstance(value, D.Transform) and not isinstance(value, D.transforms._InverseTransform)
    return vars(value) | {"_inv": None} if is_forward else vars(value)


def law_placement(distributions: Sequence[Any], modules: Iterable[nn.Module]) -> Tensor:
    """The dtype and device of the `modules`, else of the distributions' tensors, else float64 on the CPU.

    torch turns a plain number into a float32 scalar, so such a scalar says nothing of the dtype that is wanted.
    """
    modules, held = list(modules), list(tensors_of(distributions))
    if not held or any(next(module.parameters(), None) is not None for module in modules):
        return placement(None, modules)
    dtypes = [tensor.dtype for tensor in held if tensor.ndim or tensor.dtype == torch.float64]
    return placement(held[0].to(max(dtypes, key=lambda dtype: dtype.itemsize, default=torch.float64)))


def _placed(value: Any, like: Tensor) -> Any:
    """A copy of a distribution with its tensors placed like `like`. Gradients pass."""
    if isinstance(value, Tensor):
        placed = value.to(like if value.is_floating_point() else like.device)
        return placed.clone() if placed.is_inference() else placed
    if type(value) in (list, tuple):
        return type(value)(_placed(item, like) for item in value)
    if not isinstance(value, _NESTED) or isinstance(value, nn.Module):
        return value
    copy = object.__new__(type(value))
    vars(copy).update({name: _placed(item, like) for name, item in _attributes(value).items()}, _validate_args=False)
    return copy


def read_law(distribution: D.Distribution, rate: str, like: Tensor) -> Law:
    """The law of `distribution` with the `rate` "cramer" or "normal", placed like `like`."""
    if any(tensor.isnan().any() for tensor in tensors_of(distribution)):
        raise InputError(f"The parameters of this {type(distribution).__name__} hold NaN. Give finite numbers.")
    with torch.device(like.device):  # torch.distributions makes some of its tensors on the default device
        placed = _placed(distribution, like)
        return _normal_law(placed) or (_cramer_law(placed) if rate == "cramer" else _mapped_law(placed, like))


def read_normal_law(distribution: D.Distribution, like: Tensor) -> Law | None:
    """The same for a normal `distribution`, and None for any other."""
    with torch.device(like.device):
        return _normal_law(_placed(distribution, like))


def merge_neighbours(laws: Sequence[Law]) -> list[Law]:
    """The same laws with each run of one family as one, so that a long list costs no more than one batch."""
    merged: list[Law] = []
    for kind, group in groupby(laws, type):
        run = list(group)
        if len(run) > 1 and issubclass(kind, (Normals, cramer.Family)):
            names = ("loc", "scale") if kind is Normals else ("loc", "scale", "form")
            run = [kind(*(torch.cat([getattr(law, name).reshape(-1) for law in run]) for name in names))]
        merged += run
    return merged


def _bare(distribution: D.Distribution) -> D.Distribution:
    while isinstance(distribution, D.Independent):
        distribution = distribution.base_dist
    return distribution


def _normal_law(distribution: D.Distribution) -> Law | None:
    match _bare(distribution):
        case D.Normal(loc=loc, scale=scale):
            return Normals(loc, scale)
        case D.MultivariateNormal(loc=loc) | D.LowRankMultivariateNormal(loc=loc) as normal:
            return CorrelatedNormals(loc, normal.scale_tril)
        case D.TransformedDistribution() as image if _is_affine(image):
            if isinstance(base := _normal_law(image.base_dist), Normals):
                return Normals(*_moved(image, base.loc, base.scale))
    return None


def _is_affine(image: D.TransformedDistribution) -> bool:
    return all(isinstance(transform, D.AffineTransform) for transform in image.transforms)


def _moved(image: D.TransformedDistribution, loc: Tensor, scale: Tensor) -> list[Tensor]:
    """The location and scale of the base after the affine transforms of `image`."""
    shape = image.batch_shape + image.event_shape
    loc, scale = (part.reshape(image.base_dist.batch_shape + image.base_dist.event_shape) for part in (loc, scale))
    for transform in image.transforms:
        assert isinstance(transform, D.AffineTransform)
        loc, scale = transform(loc), transform.scale * scale
    return [loc.expand(shape), scale.expand(shape)]


def _cramer_law(distribution: D.Distribution) -> cramer.Family:
    match law := _bare(distribution):
        case D.Exponential(rate=rate):
            return cramer.Gamma(torch.zeros_like(rate), 1 / rate)
        case D.Gamma(concentration=concentration, rate=rate):
            return cramer.Gamma(torch.zeros_like(rate), 1 / rate, concentration)
        case D.Laplace(loc=loc, scale=scale):
            return cramer.Laplace(loc, scale)
        case D.Uniform(low=low, high=high):
            return cramer.Uniform((low + high) / 2, (high - low) / 2)
        case D.Poisson(rate=rate):
            return cramer.Poisson(torch.zeros_like(rate), torch.ones_like(rate), _random(rate, rate.log(), law))
        case D.Bernoulli():
            # torch's own conversion would clamp a small probability.
            logits = law.probs.logit() if _is_given_by_chances(law) else law.logits
            return cramer.Bernoulli(torch.zeros_like(logits), torch.ones_like(logits), _random(logits, logits, law))
        case D.TransformedDistribution() if _is_affine(law):
            base = _cramer_law(law.base_dist)
            loc, scale, form = torch.broadcast_tensors(*_moved(law, base.loc, base.scale), base.form.view(base.shape))
            return type(base)(loc, scale, form)
    raise InputError(_no_cramer_rate(law))


def _random(value: Tensor, logarithm: Tensor, law: D.Distribution) -> Tensor:
    if not logarithm.isfinite().all():
        raise InputError(f"A coordinate of this {type(law).__name__} is certain. Make it a constant of the model.")
    return value


def _no_cramer_rate(law: D.Distribution) -> str:
    name = type(law).__name__
    is_stretched = isinstance(law, D.Weibull) and bool((law.concentration < 1).any())
    is_power = isinstance(law, _GeneralizedPareto) and bool((law.concentration > 0).any())
    if isinstance(law, _HEAVY) or is_stretched or is_power:
        return (
            f"This {name} has a heavy tail: E exp(ηθ) is infinite for every η > 0, so it has no Cramér rate. "
            'Use rate="normal", which maps it to standard normals.'
        )
    return (
        f'rate="cramer" knows normal, exponential, gamma, uniform, Poisson, Bernoulli and Laplace laws, not {name}. '
        'Use rate="normal", or give its cumulants as an ld.GeneratingFunction.'
    )


def _mapped_law(distribution: D.Distribution, like: Tensor) -> Law:
    law = _bare(distribution)
    name, shape = type(law).__name__, law.batch_shape + law.event_shape
    if (quantile := _known_quantile(law)) is not None:
        return Mapped(quantile, shape, name)
    if isinstance(law, D.TransformedDistribution):
        base = _normal_law(law.base_dist) or _mapped_law(law.base_dist, like)
        if base.size == shape.numel():
            return Transformed(base, law.transforms, shape, name)
    if _is_discrete(law) and not law.event_shape:
        return _steps(_placed(law, like.double()), name)
    if law.event_shape or type(law).cdf is D.Distribution.cdf:
        raise InputError(
            f'rate="normal" needs independent coordinates with a distribution function (cdf), which {name} lacks. '
            "Draw simpler parameters, and build this law from them inside your functions."
        )
    trained = any(tensor.requires_grad for tensor in tensors_of(law))
    try:
        return Mapped(CustomQuantile(_placed(law, like.double()), like, trained), shape, name)
    except NotImplementedError as error:
        raise InputError(f'rate="normal" needs a distribution function (cdf), which this {name} lacks.') from error


def _steps(law: D.Distribution, name: str) -> Law:
    def log_mass(values: Tensor) -> Tensor:
        is_possible = law.support.check(values)  # type: ignore[union-attr]
        return exact(values.where(is_possible, centre)).masked_fill(~is_possible, -torch.inf)

    def exact(values: Tensor) -> Tensor:
        if isinstance(law, D.Bernoulli) and _is_given_by_chances(law):  # torch would clamp a small one
            return torch.where(values > 0, law.probs, 1 - law.probs).log()
        return law.log_prob(values)

    centre = law.mode.detach().double().nan_to_num(0)
    return tabulated_steps(log_mass, centre, name)


def _is_given_by_chances(law: D.Bernoulli) -> bool:
    """Whichever the user gave comes first."""
    return next(name for name in vars(law) if name in ("probs", "logits")) == "probs"


def _is_discrete(law: D.Distribution) -> bool:
    try:
        return bool(law.support is not None and law.support.is_discrete)
    except NotImplementedError:
        return False


def _known_quantile(law: D.Distribution) -> Quantile | None:
    """The map from normals for torch's own scalar laws. Their `icdf` takes a probability, which rounds to 1."""

    def flat(name: str) -> Tensor:
        return getattr(law, name).reshape(-1)

    def located(standard: Callable[[Tensor], Tensor]) -> Quantile:
        return lambda v: flat("loc") + flat("scale") * standard(v)

    match law:
        case D.Exponential():
            return lambda v: quantiles.exponential(v) / flat("rate")
        case D.Laplace():
            return located(quantiles.laplace)
        case D.Cauchy():
            return located(quantiles.cauchy)
        case D.Gumbel():
            return located(lambda v: -(-log_ndtr(v)).log())
        case _GeneralizedPareto():
            return located(lambda v: quantiles.generalised_pareto(v, flat("concentration")))
        case D.Uniform():
            return lambda v: quantiles.uniform(v, flat("low"), flat("high"))
        case D.HalfCauchy():
            return lambda v: flat("scale") * quantiles.half_cauchy(v)
        case D.Kumaraswamy():
            return lambda v: quantiles.kumaraswamy(v, flat("concentration1"), flat("concentration0"))
        case D.HalfNormal():
            half = quantiles.gamma(torch.full_like(flat("scale"), 0.5))
            return lambda v: flat("scale") * (2 * half(v)).sqrt()
        case D.Gamma():
            gamma = quantiles.gamma(flat("concentration"))
            return lambda v: gamma(v) / flat("rate")
        case D.Beta():
            logit = quantiles.beta_logit(flat("concentration1"), flat("concentration0"))
            return lambda v: logit(v).sigmoid()
        case D.FisherSnedecor():
            ratio = quantiles.beta_logit(flat("df1") / 2, flat("df2") / 2)
            return lambda v: ratio(v).exp() * flat("df2") / flat("df1")
        case D.StudentT():
            symmetric = quantiles.beta_logit(flat("df") / 2, flat("df") / 2)
            return located(lambda v: flat("df").sqrt() * (symmetric(v) / 2).sinh())
    return None
