"""A program that was written against a release still runs."""

import json
import math
from pathlib import Path

import pytest
import torch

import ldtorch as ld
from ldtorch.models.model import Dynamics, Model
from tests.release.record import flags_of, interface

FOLDER = Path(__file__).with_name("0.1.0")
RELEASED, FLAGS = (json.loads((FOLDER / f"{name}.json").read_text()) for name in ("interface", "flags"))


def accepts_every_call_of(now, then):
    """Each old parameter keeps its name, default and any position, and each new one is optional."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        new_place, new_kind, new_default = places.pop(name, (None, None, None))
        if kind.startswith("POSITIONAL") and new_place != place:
            return False
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or default not in (None, new_default):
            return False
    return all(default is not None or kind.startswith("VAR") for _, kind, default in places.values())


def test_every_name_stays_and_takes_the_same_arguments():
    now = interface()
    # The default is now None, since SciPy's laws have no Cramér function. Every law that was taken then keeps it.
    assert ld.RandomParameters(torch.distributions.Gamma(2.0, 1.0)).rate == "cramer"
    next(each for each in now["ldtorch.RandomParameters"] if each[0] == "rate")[2] = repr("cramer")
    assert RELEASED.keys() - now.keys() == set()
    assert [name for name, then in RELEASED.items() if then and not accepts_every_call_of(now[name], then)] == []


@pytest.mark.parametrize(
    "now",
    [
        [["y", "POSITIONAL_OR_KEYWORD", "1"], ["x", "POSITIONAL_OR_KEYWORD", None]],
        [["x", "POSITIONAL_OR_KEYWORD", None], ["y", "KEYWORD_ONLY", "1"]],
        [["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "2"]],
        [["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "1"], ["z", "KEYWORD_ONLY", None]],
    ],
)
def test_a_break_would_be_seen(now):
    assert not accepts_every_call_of(now, [["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "1"]])


def test_every_experiment_stays_and_takes_the_same_flags():
    assert [(name, flag) for name, flags in FLAGS.items() for flag in set(flags) - set(flags_of(name))] == []


PROBLEM = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [0.0], 1.0, 8)


@pytest.mark.parametrize(
    ("call", "names"),
    [
        (lambda: ld.find_instanton(PROBLEM, target=1, method="?"), "lbfgs forward_backward cg newton"),
        (lambda: ld.find_instanton(PROBLEM, target=1, engine="?"), "auto parallel torchdiffeq"),
        (lambda: ld.find_transition(PROBLEM.model, [0], [1], method="?"), "auto gmam mam string control"),
        (lambda: ld.tail_probability(PROBLEM, above=1, method="?"), "auto riccati determinant"),
        (lambda: ld.estimate(PROBLEM, above=1, method="?"), "auto monte_carlo importance cloning splitting"),
        (lambda: ld.estimate(PROBLEM, above=1, scheme="?"), "auto euler second_order"),
        (lambda: ld.Importance("?"), "auto control momentum path feedback recomputed"),
        (lambda: ld.Cloning(resampling="?"), "systematic multinomial"),
        (lambda: ld.MAM("?"), "auto newton lbfgs"),
    ],
)
def test_every_named_choice_is_still_offered(call, names):
    with pytest.raises(ld.InputError) as refusal:
        call()
    assert [name for name in names.split() if repr(name) not in str(refusal.value)] == []


class Relaxation(Dynamics):
    """With `CoshNoise`, the model that the release's manual told users to write."""

    gaussian = False

    def __init__(self, start):
        super().__init__(start)
        self.controls = self.size

    def drift(self, t, x):
        return -x

    def velocity(self, t, x, u):
        return u - x

    def cost(self, t, x, u):
        return (u.cosh() - 1).sum(-1)

    def optimal_control(self, t, x, theta):
        return theta.asinh()


class CoshNoise(Model):
    def dynamics_at(self, start, differentiable):
        return Relaxation(start)


def test_the_custom_model_of_the_release_runs(tmp_path):
    """At a multiplier λ the momentum is `λ exp(t − 1)`, and the control its inverse hyperbolic sine."""
    problem = ld.Problem(CoshNoise(), lambda x: x[0], [0.0], 1.0)
    for _ in range(2):
        found = ld.find_instanton(problem, multiplier=2.0, checkpoint=tmp_path / "run")
        assert found.control[0, 0] == pytest.approx(math.asinh(2 / math.e), abs=1e-6)
    batch = ld.find_instanton(problem, multiplier=[0.5, 1.0, 1.5, 2.0], batch=True)
    assert batch.action[-1].item() == pytest.approx(found.action.item(), rel=2e-6)
