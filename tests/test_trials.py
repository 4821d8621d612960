import math
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from problem_families import calls, wells
from problem_families.__main__ import main
from problem_families.calls import Reading
from problem_families.case import Case, tensor
from problem_families.catalogue import draw
from problem_families.trials import run
from problem_families.variants import VARIANTS
from problem_families.verdicts import Verdict, judge

import ldtorch as ld

NEAR, FAR = Reading("action", 1.25, 1.0, 0.2, 0.1), Reading("action", 1.35, 1.0, 0.2, 0.1)


@pytest.mark.parametrize(
    ("problem", "call"),
    [
        (("series_parallel_in_time", "field", 4), "find_instanton"),
        (("series_parallel_in_time", "rotated", 4), "find_instanton"),
        (("shocks_in_time", "rotated", 3), "estimate"),
        (("shocks", "padded", 4), "estimate"),
    ],
    ids=str,
)
def test_routes_over_kinks_and_jumps_are_not_lost(problem, call):
    assert [outcome.verdict for _, outcome in run([problem], [call], limit=120)] == ["right"]


@pytest.mark.parametrize(
    "problem",
    [
        ("linear_forms", "padded+rotated", 1),
        ("linear_forms", "field", 1),
        ("smooth_rivals", "rotated", 1),
        ("heavy_tails", "padded", 1),
        ("linear_forms_in_time", "rotated", 1),
        ("smooth_rivals_in_time", "rescaled", 1),
        ("drift_rivals", "plain", 0),
        ("boxes", "plain", 0),
        ("wells", "plain", 2),
        ("wells", "rescaled", 4),
        ("networks", "rescaled", 4),
        ("lattice_gases", "plain", 0),
        ("reservoirs", "plain", 0),
        ("complex_waves", "plain", 0),
    ],
    ids=str,
)
@pytest.mark.long("('wells', 'rescaled', 4)", "('networks', 'rescaled', 4)")
def test_random_problems_are_answered_rightly(problem):
    outcomes = [outcome for _, outcome in run([problem], list(calls.CALLS), limit=120)]
    assert outcomes
    assert [outcome for outcome in outcomes if outcome.verdict != Verdict.RIGHT] == []


def test_steps_that_blow_up_are_not_taken_for_accurate_ones():
    outcomes = run([("committors", "rescaled", 31)], ["committor"], limit=120)
    assert [outcome.verdict for _, outcome in outcomes] == ["right"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_keep_the_action_of_a_linear_event(variant):
    rates, noise = tensor([0.3, 0.6, 0.9]), tensor([1.0, 0.5, 2.0])
    action = 1 / float((noise**2 * -torch.expm1(-2 * rates) / rates).sum())
    case = Case(0 * rates, noise, lambda x: -rates * x, observable=torch.sum, horizon=1.0, steps=16, action=action)
    assert calls.find_instanton(VARIANTS[variant](case, np.random.default_rng(0)), 0).is_right


def returning(reading, warning=None):
    def call(*_):
        if warning:
            warnings.warn("made up", warning, stacklevel=1)
        return reading

    return call


def raising(error):
    def call(*_):
        raise error("made up")

    return call


@pytest.mark.parametrize(
    ("call", "verdict", "detail"),
    [
        (returning(NEAR), Verdict.RIGHT, "1.25"),
        (returning(FAR), Verdict.WRONG, "1.35"),
        (returning(replace(NEAR, value=math.nan)), Verdict.WRONG, "nan"),
        (returning(replace(FAR, error=math.inf)), Verdict.WRONG, "inf"),
        (returning(FAR, ld.PerformanceWarning), Verdict.WRONG, "1.35"),
        (returning(FAR, ld.AccuracyWarning), Verdict.WARNED, "and wrong"),
        (returning(NEAR, ld.AccuracyWarning), Verdict.WARNED, "though right"),
        (raising(ld.InputError), Verdict.LOUD, "InputError: made up"),
        (raising(ld.ConvergenceError), Verdict.LOUD, "ConvergenceError: made up"),
        (raising(ValueError), Verdict.CRASHED, "Traceback"),
    ],
)
def test_verdicts_on_made_up_results(call, verdict, detail):
    outcome = judge(call, limit=60)
    assert outcome.verdict == verdict
    assert detail in outcome.detail


def test_a_call_that_does_not_end_is_stopped():
    def endless():
        while True:
            pass

    assert judge(endless, limit=0.05).verdict == Verdict.SLOW


def test_the_allowances_do_not_hide_a_lost_mirror_route():
    case = Case(tensor([0.0]), probability=1e-6, steps=16)
    for share, is_right in ((0.9, True), (0.5, False)):
        result = SimpleNamespace(log_value=math.log(share * 1e-6), log_error=0, relative_error=0.05, step_bias=math.nan)
        assert calls.read_expansion(result, case.probability).is_right == is_right
        assert calls.read_estimate(result, case).is_right == is_right


@pytest.mark.parametrize(
    ("call", "status", "counts"),
    [
        (returning(FAR), 1, "0 | 0 | 0 | 0 | 2 | 0"),
        (raising(KeyError), 1, "0 | 0 | 0 | 0 | 0 | 2"),
        (raising(ld.InputError), 0, "0 | 0 | 2 | 0 | 0 | 0"),
    ],
)
def test_the_command_counts_verdicts_and_says_how_to_repeat_them(call, status, counts, monkeypatch, capsys):
    monkeypatch.setitem(calls.CALLS, "estimate", call)
    options = "shocks --variants rotated --calls estimate --first-seed"
    assert main(f"{options} 7 --seeds 2".split()) == status
    printed = capsys.readouterr().out
    assert f"| shocks | estimate | 2 | {counts} |" in printed
    assert f"`scripts/trials {options} 8 --seeds 1`" in printed


@pytest.mark.parametrize("arguments", ["nothing", "--variants plain+bent", "--seeds 0", "networks --variants field"])
def test_the_command_refuses_to_pass_without_a_trial(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())


@pytest.mark.parametrize(
    "family", ["linear_forms", "smooth_rivals", "shocks", "heavy_tails", "relu_layer", "relu_ridge"]
)
def test_exact_answers_agree_with_wide_draws(family):
    case = draw(family, "plain", 0)
    size, width = len(case.start), math.sqrt(2 * case.action / len(case.start))
    x = width * tensor(np.random.default_rng(0).normal(size=(400_000, size)))
    costs = (x**2).sum(1)[torch.vmap(case.observable)(x) >= case.threshold] / 2
    weights = (costs / width**2 - costs / case.eps).exp() * (width**2 / case.eps) ** (size / 2) / len(x)
    assert abs(weights.sum() - case.probability) < 4 * weights.norm() < 0.5 * case.probability
    assert case.action <= costs.min() < 1.15 * case.action


def test_the_lattice_finds_the_barrier_of_a_double_well_with_rotation():
    def drift(x):
        return -torch.stack([x[..., 0] ** 3 - x[..., 0], x[..., 1]], -1) @ tensor([[1, 0.7], [-0.7, 1]])

    assert wells.least_action(drift, tensor([-1, 0]), tensor([1, 0])) == pytest.approx(0.25, rel=1e-3)
