import math

import pytest
import torch
from scipy.integrate import quad

import ldtorch as ld

WELL = ld.SDE(lambda x: x - x**3)
ENDS = (lambda x: x[0] - 1, lambda x: -1 - x[0])


def agrees(found, exact, rtol):
    misses = (found.value - torch.tensor(exact, dtype=torch.float64)).abs()
    return bool((misses <= 3.5 * found.std_error).all() and (found.relative_error <= rtol).all())


def test_a_double_well_has_its_quadrature_and_the_two_sets_are_certain():
    def height(x):
        return quad(lambda y: math.exp((y**4 / 2 - y**2) / 0.1), -1, x)[0]

    assert height(-0.5) / height(1) == pytest.approx(0.0255178, abs=1e-7)
    found = ld.committor(WELL, *ENDS, [-1.2, -0.5, 0.0, 1.0], eps=0.1, rtol=0.1, steps=16, seed=0)
    assert agrees(found, [0.0, 0.0255178, 0.5, 1.0], 0.1)
    assert found.samples[0] == found.samples[-1] == found.std_error[0] == found.std_error[-1] == 0


def test_the_gamblers_ruin_is_right_where_it_is_rare():
    walk, points = ld.ReactionNetwork([[1], [-1]], lambda x: (1.0, 9.0), signed=True), [1, 5]
    found = ld.committor(walk, lambda x: x[0] - 6, lambda x: x[0] <= 0, points, rtol=0.2, seed=0)
    assert agrees(found, [(9**n - 1) / (9**6 - 1) for n in points], 0.2)


def test_a_budget_that_ends_is_told_with_the_other_points():
    with pytest.raises(ld.ConvergenceError, match="1 of 2 points failed") as caught:
        ld.committor(WELL, *ENDS, [0.0, 2.0], eps=0.1, steps=16, max_steps=4, seed=0)
    assert caught.value.result.value[1] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*ENDS, 0.5), "first axis"),
        ((*ENDS, [math.nan]), "points"),
        ((ENDS[0], None, [0.0]), "avoid is missing"),
        ((lambda x: x[0] > 1, ENDS[1], [0.0]), "True or False"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ld.InputError, match=message):
        ld.committor(WELL, *arguments)
