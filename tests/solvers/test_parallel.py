"""Starts on workers. Sources of starts are made inside functions, so they pickle by value."""

import _thread
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

import dgcycle
from dgcycle.datasets import disk_graph
from dgcycle.errors import InputError, SolverError
from dgcycle.solvers import LocalSolution, Multistart, _stream

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
NOISY, _ = disk_graph(25, mean_degree=7, noise=0.1, seed=0)
RANDOM = Multistart(init="random", starts=6)


def scripted(step, *, starts):
    """A strategy in which `step(attempt)` does the work of a start, and returns its objective."""

    def descend(start, attempt):
        return LocalSolution(x=start.x, objective=step(attempt))

    solver = SimpleNamespace(prepare=lambda problem, formulation: descend)
    return Multistart(None, solver, init="random", starts=starts)


def story(result):
    return result.x.tolist(), [(r.index, r.objective) for r in result.history], result.stop_reason


def workers():
    children = psutil.Process().children(recursive=True)
    return [
        c
        for c in children
        if c.status() == "zombie" or "dgcycle._parallel._pool" in str(c.cmdline())
    ]


def waiter():
    def wait_until(condition):
        end = time.monotonic() + 60
        while not condition():
            if time.monotonic() > end:
                raise TimeoutError("waited a minute in vain")
            time.sleep(0.02)

    return wait_until


wait_until = waiter()  # a local function, which a start can carry to its worker


@pytest.mark.parametrize("strategy", [RANDOM, Multistart(starts=4)], ids=["random", "default"])
def test_processes_and_threads_repeat_the_serial_run(strategy):
    expected = story(dgcycle.solve(NOISY, strategy, seed=3))
    assert story(dgcycle.solve(NOISY, strategy, seed=3, jobs=2)) == expected
    assert not workers()
    with ThreadPoolExecutor(3) as threads:
        assert story(dgcycle.solve(NOISY, strategy, seed=3, executor=threads)) == expected
        assert threads.submit(abs, -1).result() == 1  # it is the user's, and stays open


def test_ipopt_on_workers_repeats_the_serial_run():
    pytest.importorskip("cyipopt")
    strategy = Multistart(dgcycle.formulations.CycleFormulation(), init="random", starts=4)
    expected = story(dgcycle.solve(NOISY, strategy, seed=1))
    assert story(dgcycle.solve(NOISY, strategy, seed=1, jobs=2)) == expected
    with ThreadPoolExecutor(2) as threads:
        assert story(dgcycle.solve(NOISY, strategy, seed=1, executor=threads)) == expected


def test_a_dask_cluster_repeats_the_serial_run_and_the_benchmark():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    # Even with no dashboard there is a status server, which must not claim a fixed port.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = dgcycle.solve(NOISY, RANDOM, seed=3, executor=client.get_executor())
        rows = dgcycle.benchmark.run(NOISY, "default", init="random", starts=6, executor=client)
    assert story(result) == story(dgcycle.solve(NOISY, RANDOM, seed=3))
    assert [row.lde for row in rows] == [dgcycle.solve(NOISY, RANDOM, seed=0).lde]


def test_outcomes_come_in_order_when_later_starts_end_first():
    def step(attempt):
        time.sleep(0.2 if attempt.index == 0 else 0)
        return 1.0

    with ThreadPoolExecutor(3) as threads:
        result = dgcycle.solve(NOISY, scripted(step, starts=60), seed=0, executor=threads)
    assert [record.index for record in result.history] == list(range(60))


def test_workers_use_one_blas_thread_and_may_print(monkeypatch, capfd):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")

    def step(attempt):
        print("chatter")
        return max([pool["num_threads"] for pool in threadpool_info()], default=1)

    result = dgcycle.solve(NOISY, scripted(step, starts=2), jobs=2)
    assert [record.objective for record in result.history] == [1, 1]
    assert capfd.readouterr().out == ""


def dying_at_start_one():
    return scripted(lambda attempt: os._exit(7) if attempt.index == 1 else 1.0, starts=5)


def test_a_worker_that_dies_costs_only_its_own_start():
    result = dgcycle.solve(NOISY, dying_at_start_one(), jobs=2)
    errors = [record.error for record in result.history]
    assert errors == [None, "SolverError: the worker process died (exit code 7)", None, None, None]
    assert not workers()


def test_a_broken_standard_pool_costs_only_one_start_too():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(RuntimeWarning, match="local processes take over"),
    ):
        result = dgcycle.solve(NOISY, dying_at_start_one(), executor=pool)
    assert [record.index for record in result.history if record.error] == [1]
    assert result.starts == 5


def test_when_every_worker_dies_the_error_says_so():
    with pytest.raises(SolverError, match="worker process died"):
        dgcycle.solve(NOISY, scripted(lambda attempt: os._exit(1), starts=2), jobs=2)


def test_an_early_stop_ends_the_running_starts():
    instance, points = disk_graph(10, seed=0)
    source = SimpleNamespace(propose=lambda problem, attempt: points)
    solver = scripted(lambda attempt: time.sleep(600 * attempt.index) or 0.0, starts=1).local_solver
    result = dgcycle.solve(instance, Multistart(None, solver, init=source, starts=9), jobs=2)
    assert (result.stop_reason, result.starts) == ("tolerance", 1)
    assert not workers()


def test_the_time_limit_keeps_starts_that_ended_behind_a_stuck_one(monkeypatch, tmp_path):
    monkeypatch.setattr(_stream, "_GRACE", 0.1)

    def step(attempt):
        wait_until(lambda: attempt.index or (tmp_path / "released").exists())
        return float(attempt.index)

    with ThreadPoolExecutor(2) as threads:
        try:
            strategy = scripted(step, starts=3)
            result = dgcycle.solve(NOISY, strategy, time_limit=1, executor=threads)
        finally:
            (tmp_path / "released").touch()
    assert [record.index for record in result.history] == [1, 2]
    assert (result.stop_reason, result.objective) == ("time_limit", 1.0)


def test_a_second_ctrl_c_ends_the_wait_and_keeps_what_has_finished(tmp_path):
    def step(attempt):
        if attempt.index == 2:  # start 1 is done, and start 0 is stuck
            _thread.interrupt_main()
            wait_until(lambda: attempt.deadline.expired)
            _thread.interrupt_main()
        if attempt.index != 1:
            wait_until((tmp_path / "released").exists)
        return 1.0

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPoolExecutor(2) as threads:
        try:
            result = dgcycle.solve(NOISY, scripted(step, starts=3), executor=threads)
        finally:
            (tmp_path / "released").touch()
            signal.signal(signal.SIGINT, previous)
    assert ([record.index for record in result.history], result.stop_reason) == ([1], "interrupted")


def test_a_time_limit_shorter_than_starting_a_worker_still_gives_coordinates():
    result = dgcycle.solve(NOISY, RANDOM, time_limit=1e-3, jobs=2)
    assert (result.stop_reason, result.starts) == ("time_limit", 1)


def test_what_cannot_reach_workers_is_refused_in_words():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent to workers"):
        dgcycle.solve(NOISY, scripted(lambda attempt: lock.locked(), starts=2), jobs=2)
    with pytest.raises(InputError, match=r"must be a concurrent\.futures\.Executor, not a str"):
        dgcycle.solve(NOISY, executor="threads")


UNGUARDED_SCRIPT = """
import os, pathlib, time
import dgcycle
from dgcycle.solvers import LocalSolution, Multistart

class Patient:
    def prepare(self, problem, formulation):
        return self

    def __call__(self, start, attempt):
        pathlib.Path(f"{os.getpid()}.pid").touch()
        while not attempt.deadline.expired:
            time.sleep(0.01)
        return LocalSolution(x=start.x, objective=-attempt.index)

triangle = dgcycle.Instance.from_edges([(1, 2, 3), (2, 3, 4), (1, 3, 5)], dim=2)
result = dgcycle.solve(triangle, Multistart(None, Patient(), init="random", starts=50), jobs=2)
print(result.stop_reason, result.starts, result.objective)
"""


@pytest.fixture
def busy_script(tmp_path):
    """A script with no main guard, once both of its workers are inside a start."""
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    with subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as script:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
            yield script, psutil.Process(script.pid).children(recursive=True)
        finally:
            script.kill()


@posix_only
def test_ctrl_c_keeps_the_running_starts_and_leaves_no_process(busy_script):
    script, children = busy_script
    os.killpg(script.pid, signal.SIGINT)  # as a terminal does: to the workers too
    assert script.communicate(timeout=60) == ("interrupted 2 -1.0\n", "")
    assert len(children) == 2
    assert not any(child.is_running() for child in children)


@posix_only
def test_workers_end_when_their_parent_is_killed(busy_script):
    script, children = busy_script
    script.kill()
    # The workers share the script's standard error, so this returns only once they have gone.
    assert script.communicate(timeout=60) == ("", "")
    assert len(children) == 2


def test_seeds_are_not_shared_between_starts():
    with ThreadPoolExecutor(2) as threads:
        strategy = scripted(lambda attempt: attempt.rng.random(), starts=8)
        result = dgcycle.solve(NOISY, strategy, seed=0, executor=threads)
    assert len(np.unique([record.objective for record in result.history])) == 8
