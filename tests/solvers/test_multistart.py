import signal
import time

import numpy as np
import pytest

import dgcycle
from dgcycle import InputError, datasets
from dgcycle.errors import SolverError
from dgcycle.formulations import EdgeFormulation
from dgcycle.solvers import MatrixFree, Multistart

EXACT, POINTS = datasets.disk_graph(30, seed=0)
NOISY = datasets.disk_graph(30, noise=0.1, seed=0)[0]


class Scripted:
    """Starts at the true points, after doing whatever the script says for this start."""

    def __init__(self, script):
        self.script = script

    def propose(self, problem, attempt):
        self.script(attempt)
        return POINTS


def test_the_seed_repeats_a_run_and_is_reported():
    first = dgcycle.solve(NOISY)
    assert np.array_equal(dgcycle.solve(NOISY, seed=first.seed).x, first.x)


def test_every_start_is_recorded_and_the_best_is_kept():
    seen = []
    result = dgcycle.solve(NOISY, Multistart(init="random", starts=6), seed=0, progress=seen.append)
    assert tuple(seen) == result.history
    assert [record.index for record in seen] == list(range(6))
    assert result.stop_reason == "starts"
    assert result.objective == min(record.objective for record in seen)
    assert result.lde == dgcycle.lde(NOISY, result.x)


def test_stops_at_the_tolerance():
    result = dgcycle.solve(NOISY, Multistart(starts=50), tolerance=10, seed=0)
    assert (result.starts, result.stop_reason, result.status) == (1, "tolerance", "realized")


def test_stops_by_itself_on_noisy_data():
    result = dgcycle.solve(NOISY, seed=0)
    assert result.stop_reason == "no_improvement"
    assert result.starts <= 10


def test_a_start_that_fails_does_not_end_the_run():
    result = dgcycle.solve(EXACT, Multistart(init=Scripted(lambda a: 1 / a.index), starts=5))
    assert "ZeroDivisionError" in result.history[0].error
    assert (result.starts, result.status) == (2, "realized")


def test_when_every_start_fails_the_error_says_why():
    with pytest.raises(SolverError, match="ZeroDivisionError"):
        dgcycle.solve(EXACT, Multistart(init=Scripted(lambda a: 1 / 0), starts=2))


@pytest.mark.parametrize("at", [0, 2])
def test_ctrl_c_keeps_the_best_so_far(at):
    def press(attempt):
        if attempt.index == at:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = dgcycle.solve(NOISY, Multistart(init=Scripted(press), starts=9))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (result.stop_reason, result.starts) == ("interrupted", at + 1)
    assert result.objective <= dgcycle.metrics.stress(NOISY, POINTS) * (1 + 1e-9)


def test_the_time_limit_keeps_the_best_so_far():
    wait = Scripted(lambda attempt: time.sleep(attempt.deadline.remaining + 0.01))
    result = dgcycle.solve(NOISY, Multistart(init=wait, starts=9), time_limit=0.05)
    assert (result.stop_reason, result.starts) == ("time_limit", 1)
    assert result.x == pytest.approx(POINTS)


@pytest.mark.parametrize("options", [{}, {"loss": "cauchy", "fit_offset": True}])
@pytest.mark.parametrize("init", ["auto", "random", "buildup", "lifted"])
def test_no_time_at_all_still_gives_coordinates(init, options):
    result = dgcycle.solve(NOISY, Multistart(init=init), time_limit=1e-9, **options)
    assert result.stop_reason == "time_limit"
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": "l7"}, "unknown loss"),
        ({"seed": -1}, "seed"),
        ({"tolerance": -1}, "tolerance"),
        ({"time_limit": float("nan")}, "time limit"),
        ({"jobs": 0}, "jobs"),
        ({"strategy": EdgeFormulation()}, "Multistart"),
        ({"strategy": Multistart(EdgeFormulation(), MatrixFree())}, "no Pyomo model"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        dgcycle.solve(EXACT, **options)


@pytest.mark.parametrize(
    "options", [{"local_solver": MatrixFree}, {"local_solver": "ipopt"}, {"init": Scripted}]
)
def test_a_class_or_a_name_in_place_of_an_object_is_refused(options):
    with pytest.raises(InputError, match=r"local solver|init"):
        Multistart(**options)
