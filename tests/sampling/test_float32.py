import math
import warnings

import pytest
import torch
from scipy.stats import norm

import ldtorch as ld

STEPS, FACTOR = 1000, 1 - 1e-3
VARIANCE = (1 - FACTOR ** (2 * STEPS)) / (1 - FACTOR**2) / STEPS
SUM_VARIANCE = 1 - 2 * (1 - math.exp(-1)) + (1 - math.exp(-2)) / 2


def relaxing(rest, observable):
    return ld.Problem(ld.SDE(lambda x: rest - x), observable, torch.tensor([float(rest)]), 1.0, STEPS)


@pytest.mark.parametrize("method", ["importance", "cloning"])
def test_weights_beyond_the_range_of_float32_are_right(method):
    above = 16 * (VARIANCE * 1e-3) ** 0.5
    found = ld.estimate(
        relaxing(0, torch.sum), above=above, eps=1e-3, method=method, samples=6000, scheme="euler", seed=0
    )
    assert found.value.dtype == torch.float64 and 0 < found.value < 1e-50
    assert abs(found.log_value - norm.logsf(16)) < 3.5 * found.relative_error < 0.4


@pytest.mark.parametrize("is_integral", [False, True])
@pytest.mark.parametrize(("rest", "eps"), [(1, 1e-2), (30, 1e-2), (1e3, 1e-2), (1e3, 1e-5), (1e4, 1e-3)])
def test_states_far_from_zero_give_the_right_value_or_a_warning(rest, eps, is_integral):
    above = rest + 1.5 * ((SUM_VARIANCE if is_integral else VARIANCE) * eps) ** 0.5
    problem = relaxing(rest, ld.TimeIntegral(torch.sum) if is_integral else torch.sum)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ld.estimate(problem, above=above, eps=eps, method="monte_carlo", guide=False, scheme="euler", seed=0)
    is_right = abs(found.log_value - norm.logsf(1.5)) < 3 * found.relative_error
    assert not caught if rest == 1 else is_right or caught


def test_an_observable_that_cancels_is_no_more_precise_than_the_state():
    problem = ld.Problem(ld.SDE(lambda x: 100 - x), lambda x: x[0] - 100, torch.tensor([100.0]), 1.0)
    found = ld.find_instanton(problem, target=0.2, starts=1)
    assert abs(found.action - 0.04 / (1 - math.exp(-2))) <= found.action_error < 0.01 * found.action
    with pytest.raises(ld.ConvergenceError, match="float64"):
        ld.find_instanton(problem, target=0.01, starts=1)


def test_a_tail_beyond_the_range_of_float32_is_not_zero():
    problem = ld.Problem(ld.SDE(lambda x: -x), torch.sum, torch.zeros(1), 1.0)
    found = ld.tail_probability(problem, above=16 * ((1 - math.exp(-2)) / 2 * 1e-3) ** 0.5, eps=1e-3)
    assert found.value.item() == pytest.approx(norm.sf(16), rel=0.03, abs=0)
