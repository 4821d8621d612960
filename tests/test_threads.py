"""Calls in several threads leave the process, and each other, as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ldtorch as ld
from ldtorch.numerics.muting import muted


def test_muting_stays_in_its_thread_and_ends_in_any_order():
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def first():
        with muted():
            first_is_in.set()
            second_is_in.wait()
            warnings.warn("muted", ld.AccuracyWarning, stacklevel=1)
        first_is_out.set()

    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(first)
        first_is_in.wait()
        try:
            with pytest.raises(ld.AccuracyWarning):
                warnings.warn("heard", ld.AccuracyWarning, stacklevel=1)
        finally:
            with muted():
                second_is_in.set()
                first_is_out.wait(10)
    assert other.exception() is None and warnings.filters == before


def test_estimates_in_threads_repeat_and_leave_warnings_and_generators_alone():
    def ask(rate):
        if rate < 0:
            model = ld.Simulator(lambda t, x, dt, rng: x + dt**0.5 * rng.standard_normal(x.shape), 0.1)
            return ld.estimate(ld.Problem(model, lambda x: x[0], [0.0], 1.0), above=-rate, samples=500, seed=0).value
        problem = ld.Problem(ld.SDE(lambda x: -rate * x - x**3), lambda x: x[0], [0.0], 1.0, 20)
        return ld.estimate(problem, above=1.0, eps=0.05, samples=1000, starts=1, seed=0).value

    rates = [1.0, 2.0, -1.0, -0.5]
    alone, filters, state = list(map(ask, rates)), list(warnings.filters), np.random.get_state()[1]
    with ThreadPoolExecutor(len(rates)) as pool:
        assert list(pool.map(ask, rates)) == alone
    assert warnings.filters == filters and (np.random.get_state()[1] == state).all()
