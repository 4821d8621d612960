"""The method that "auto" takes has earned it in a pilot run."""

import math

import pytest
import torch

import ldtorch as ld
from ldtorch.sampling.estimators.auto import best_pilot
from ldtorch.sampling.smc.tally import Moments, Tally

GUIDED, SPLIT = 0, 1


def pilot(log_value, carrying, replicates):
    """A thousand particles in so many `replicates`, of which a few are `carrying` all the weight."""
    members = 1000 // replicates
    logs = torch.full((replicates, members), -math.inf, dtype=torch.float64)
    logs[:carrying] = log_value + math.log(replicates / carrying / members)
    return Tally(Moments.of(logs.logsumexp(1)), Moments.of(logs))


@pytest.mark.parametrize(
    ("guided", "split", "best"),
    [
        ((-30, 25), (-39, 1), GUIDED),  # sparse, but splitting has failed
        ((-30, 25), (-31, 2), GUIDED),  # or cannot tell its error
        ((-30, 3), (-39, 1), GUIDED),  # neither can, and a failing method errs low
        ((-39, 3), (-30, 1), SPLIT),
        ((-30, 25), (-30, 6), SPLIT),  # sparse, and splitting works
        ((-33, 300), (-30, 6), SPLIT),  # a route was missed
        ((-30, 300), (-30, 6), GUIDED),
    ],
)
def test_splitting_is_taken_only_on_the_evidence_of_its_pilot(guided, split, best):
    pilots = {GUIDED: pilot(*guided, 1000), SPLIT: pilot(*split, 8)}
    assert best_pilot(pilots, {GUIDED: 1.0, SPLIT: 1.0}, SPLIT) == best


def test_a_sparse_pilot_does_not_hand_an_inertial_escape_to_splitting():
    model = ld.SDE(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), noise=[0.0, 1.0])
    problem = ld.Problem(model, lambda x: x[0], [-1.0, 0.0], 5.0)
    found = ld.estimate(problem, above=-0.5, eps=0.01, samples=2000, seed=9)
    assert found.method != "splitting" and found.relative_error < 0.25
    assert found.relative_error < 0.04  # by feedback, though the instanton has a copy. Its control alone gives 0.1
