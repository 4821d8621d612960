"""Files that earlier releases wrote open whole. Never write them again: add files for a new version.

`format_1.pt` holds one result of each kind, for `b = −x` from 0 over T = 1 and for the double well `b = x − x³`.
"""

import math
from pathlib import Path

import pytest
import torch

import ldtorch as ld
from ldtorch.runtime.results import to_plain
from tests.long_calls import CALLS

FILE = Path(__file__).with_name("format_1.pt")
RECORDED = Path(__file__).parents[1] / "release" / "0.1.0" / "results.pt"
ACTION = 1 / (1 - math.exp(-2))

EXPECTED = {
    "FixedPoint": (lambda point: point.state[0], 1.0, 1e-9),
    "Instanton": (lambda found: found.action, ACTION, 1e-6),
    "InstantonBatch": (lambda batch: batch[0].action, ACTION / 4, 1e-6),
    "RateFunction": (lambda rates: rates.instantons[1].action, ACTION, 1e-6),
    "Transition": (lambda found: found.action, 0.5, 1e-6),
    "TransitionGraph": (lambda graph: graph.barriers[1, 0], 0.5, 1e-6),
    "TailProbability": (lambda tail: tail.prefactor, (2 * ACTION) ** -0.5, 1e-5),
    "Fluctuations": (lambda tube: tube.variance[8, 0], math.tanh(0.5) / 2, 1e-3),
    "TransitionTime": (lambda wait: wait.prefactor, math.pi * math.sqrt(2), 1e-5),
    "ExitTime": (lambda wait: wait.prefactor, math.pi / math.sqrt(2), 1e-5),
    "Paths": (lambda paths: paths.states.var(), 1 / (2 * ACTION), 0.3),
    "Estimate": (lambda estimate: estimate.value, 0.5, 0.1),
    "SCGF": (lambda curve: curve.values[0], 0.5, 1e-4),
    "SampledExitTime": (lambda wait: wait.value, 30.8, 0.2),  # by the exact integral, at ε = 0.2
}


def assert_holds(rebuilt, stored):
    """A later release may add fields, but must keep every stored one."""
    if isinstance(stored, dict):
        for key, item in stored.items():
            assert_holds(rebuilt[key], item)
    elif isinstance(stored, (list, tuple)):
        for pair in zip(rebuilt, stored, strict=True):
            assert_holds(*pair)
    elif isinstance(stored, (torch.Tensor, float)):
        torch.testing.assert_close(rebuilt, stored, rtol=0, atol=0, equal_nan=True)
    else:
        assert rebuilt == stored


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_result_of_version_1_opens_whole(kind):
    result, (read, expected, rtol) = ld.load(FILE)[kind], EXPECTED[kind]
    assert type(result) is getattr(ld, kind) and repr(result).startswith(kind)
    assert float(read(result)) == pytest.approx(expected, rel=rtol)
    assert_holds(to_plain(result), torch.load(FILE, weights_only=True)["content"][kind])


def test_results_of_version_1_serve_as_guesses():
    saved = ld.load(FILE)
    problem = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0], [0.0], 1.0)
    assert ld.find_instanton(problem, target=2.0, guess=saved["Instanton"]).action == pytest.approx(4 * ACTION)
    found = ld.find_transition(ld.SDE(lambda x: 2 * (x - x**3)), [-1.0], [1.0], guess=saved["Transition"])
    assert found.action == pytest.approx(1.0)


def test_the_results_of_the_release_open_whole_and_cover_every_kind():
    saved = ld.load(RECORDED)
    assert_holds(to_plain(saved), torch.load(RECORDED, weights_only=True)["content"])
    assert {type(result).__name__ for result in [*saved.values(), *saved["find_fixed_points"]]} >= set(EXPECTED)
    for name, call in CALLS.items():
        assert float(call.read(saved[name])) == pytest.approx(call.expected, rel=call.rtol), name
