"""A checkpoint never answers for another model or another guess."""

import math

import pytest
import torch

import ldtorch as ld
from tests.long_calls import CALLS, EPS, Z, bump, problem


@pytest.mark.parametrize("name", CALLS)
def test_a_model_that_changed_only_on_the_way_to_the_event_is_refused(name, tmp_path):
    call, file = CALLS[name], tmp_path / "run"
    first = call.read(call.run(0, checkpoint=file))
    saved = file.read_bytes()
    with pytest.raises(ld.InputError, match="different problem.*along its paths"):
        call.run(0.01, checkpoint=file)
    assert file.read_bytes() == saved
    assert float(call.read(call.run(0, checkpoint=file))) == pytest.approx(float(first), rel=1e-9)


def pushed(drift=0, noise=0, observable=0, late=0):
    model = ld.SDE(lambda t, x: -x - bump(x, drift) - (t > 0.5) * bump(x, late), lambda x: 1 + bump(x, noise))
    return ld.Problem(model, lambda x: x[0] + bump(x[0], observable), [0.0], 1.0, 20)


@pytest.mark.parametrize("part", ["drift", "noise", "observable", "late"])
def test_every_function_is_compared_where_plain_particles_went(part, tmp_path):
    options = {"above": Z, "eps": EPS, "method": "monte_carlo", "guide": False, "seed": 0, "checkpoint": tmp_path / "a"}
    ld.estimate(pushed(), **options)
    with pytest.raises(ld.InputError, match="the observable along" if part == "observable" else "the model along"):
        ld.estimate(pushed(**{part: 1e-6}), **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_other_rounding_of_a_stiff_field_is_no_change(dtype, tmp_path):
    def solve(nonlinear):
        model = ld.SPDE(ld.Grid(64), lambda k: -1 - k**4, nonlinear, spectrum=lambda k: k.abs() <= 1)
        field = ld.Problem(model, lambda u: u[0], torch.zeros(64, dtype=dtype), 1.0, 16)
        return ld.find_instanton(field, target=0.3, checkpoint=tmp_path / "run").action.item()

    assert solve(lambda u: -(u**3) / 3) == pytest.approx(solve(lambda u: -(u / 3 * u + 1) * u + u), rel=1e-5)


SQUARE = ld.Problem(ld.SDE(lambda x: -x), lambda x: x[0] ** 2, [0.0], 1.0, steps=20)


@pytest.mark.parametrize(
    "ask",
    [
        lambda guess, **more: ld.find_instanton(SQUARE, target=1.0, guess=guess, **more),
        lambda guess, **more: ld.find_instanton(SQUARE, target=1.0, guess=guess.control, **more),
        lambda guess, **more: ld.find_instanton(SQUARE, target=1.0, starts=[guess], **more),
        lambda guess, **more: ld.find_instanton(SQUARE, target=[1.0, 2.0], batch=True, guess=guess, **more),
        lambda guess, **more: ld.tail_probability(SQUARE, above=1.0, eps=0.02, guess=guess, **more),
        lambda guess, **more: ld.estimate(SQUARE, above=1.0, samples=400, guide=[guess], seed=0, **more),
    ],
)
def test_another_guess_is_refused_and_the_same_one_found_again_is_not(ask, tmp_path):
    line = ld.Problem(SQUARE.model, lambda x: x[0], [0.0], 1.0, steps=20)
    up, again, down = (ld.find_instanton(line, target=z) for z in (0.9, 0.9 + 1e-6, -0.9))
    for guess in (up, again):
        ask(guess, checkpoint=tmp_path / "run")
    with pytest.raises(ld.InputError, match="differs in guesses"):
        ask(down, checkpoint=tmp_path / "run")


def test_a_model_that_fails_for_good_leaves_a_file_that_resumes_and_still_tells(tmp_path):
    def drift(x):
        if len(reports) >= limit:
            raise OSError("the licence server is down")
        return -x

    def run(model):
        sampled = ld.Problem(model, lambda x: x[0], [0.0], 1.0, 10)
        options = {"method": "monte_carlo", "guide": False, "rtol": 0.05, "callback": reports.append, "seed": 0}
        return ld.estimate(sampled, above=Z, eps=EPS, checkpoint=tmp_path / "run", **options)

    reports, limit = [], 1
    with pytest.raises(OSError, match="licence"):
        run(ld.SDE(drift))
    with pytest.raises(ld.InputError, match="along its paths"):
        run(problem(1).model)
    limit = math.inf
    run(ld.SDE(drift))
    assert reports[1]["samples"] > reports[0]["samples"]
