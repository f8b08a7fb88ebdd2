import csv
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

import dgcycle
from dgcycle import InputError, Instance, benchmark
from dgcycle.benchmark import _run
from dgcycle.formulations import CycleFormulation
from dgcycle.restraints import Volume
from dgcycle.solvers import Multistart


def triangle(name, hypotenuse=5):
    return Instance([[0, 1], [1, 2], [0, 2]], [3, 4, hypotenuse], dim=2, name=name)


THREE = [triangle("=a"), triangle("007", 10), triangle('ç,"c', 6)]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "rows.csv"


@pytest.fixture
def solved(monkeypatch):
    """The names of the instances solved so far. An entry of `solved.before` runs first."""

    class Log(list):
        def __init__(self):
            self.before = {}

    def solve(instance, strategy, **options):
        if instance.name:
            log.append(instance.name)
        hook = log.before.pop(instance.name, None)
        return dgcycle.solve(instance, strategy, progress=hook, **options)

    log = Log()
    monkeypatch.setattr(_run, "solve", solve)
    return log


def untimed(rows):
    return [replace(row, cpu=0, seconds=0) for row in rows]


def test_rows_hold_the_figures_of_a_solve_and_load_back(out):
    rows = benchmark.run(THREE, "default", init="random", starts=2, seed=4, out=out)
    alone = dgcycle.solve(THREE[1], Multistart(init="random", starts=2), seed=4)
    assert (rows[1].mde, rows[1].lde, rows[1].starts) == (alone.mde, alone.lde, 2)
    # Sides of 3, 4 and 10 are each off by 1 at best.
    assert rows[1].objective == pytest.approx(3, rel=1e-3)
    assert benchmark.load(out) == rows
    assert next(csv.DictReader(out.read_text("utf-8").splitlines()))["instance"] == "'=a"


def test_workers_give_the_same_rows():
    expected = untimed(benchmark.run(THREE, "default", starts=2))
    assert untimed(benchmark.run(THREE, "default", starts=2, jobs=2)) == expected
    with ThreadPoolExecutor(2) as threads:
        assert untimed(benchmark.run(THREE, "default", starts=2, executor=threads)) == expected


def test_ctrl_c_saves_only_whole_runs_and_the_next_run_resumes(out, solved):
    solved.before["007"] = lambda record: signal.raise_signal(signal.SIGINT)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            benchmark.run(THREE, "default", out=out)
    finally:
        signal.signal(signal.SIGINT, previous)
    (saved,) = benchmark.load(out)
    solved.clear()
    rows = benchmark.run(THREE, "default", out=out)
    assert (rows[0], solved) == (saved, ["007", THREE[2].name])
    assert benchmark.run(THREE[2], "default", out=out) == rows[2:]
    assert benchmark.load(out) == rows


def test_a_failure_ends_nothing_else_and_is_tried_again(out, solved):
    solved.before["007"] = lambda record: 1 / 0
    rows = benchmark.run(THREE, "default", out=out)
    assert [row.status for row in rows] == ["realized", "failed", "realized"]
    assert "ZeroDivisionError" in benchmark.load(out)[1].error
    solved.clear()
    benchmark.run(THREE, "default", out=out)
    assert solved == ["007"]
    assert [row.error for row in benchmark.load(out)] == [None] * 3


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"starts": 3},
        {"init": "random"},
        {"tolerance": 0.5},
        {"time_limit": 9},
        {"instances": [triangle("=a", 5.5)]},
        {"instances": [THREE[0].with_anchors({0: [0, 0]})]},
        {"instances": [THREE[0].with_restraints([Volume([0, 1, 2], lower=0)])]},
    ],
)
def test_rows_of_other_settings_or_data_are_never_mixed(out, change):
    options = {"instances": THREE[:1], "formulations": "default", "out": out}
    benchmark.run(**options)
    before = out.read_bytes()
    with pytest.raises(InputError, match=r"other (settings|data)"):
        benchmark.run(**options | change)
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: "source,target,distance\na,b,1\n", "not a benchmark file"),
        (lambda text: "\n", "not a benchmark file"),
        (lambda text: "notes," + text, "other columns"),
        (lambda text: text[:-30] + "\n", "line 2: the row has missing or extra cells"),
        (lambda text: text[:-2] + "2\n", "format version 2"),
        (lambda text: text.replace(",3,3,", ",3,n/a,"), "line 2: the column n cannot hold 'n/a'"),
    ],
)
def test_a_file_that_we_cannot_vouch_for_is_left_alone(out, damage, cause):
    benchmark.run(THREE[0], "default", out=out)
    out.write_text(before := damage(out.read_text()))
    with pytest.raises(InputError, match=cause):
        benchmark.run(THREE[0], "default", out=out)
    assert out.read_text() == before


def test_a_last_row_that_is_cut_off_is_run_again(out, solved):
    rows = benchmark.run(THREE[::2], "default", out=out)
    out.write_bytes(out.read_bytes()[:-30])
    solved.clear()
    with pytest.warns(dgcycle.DataWarning, match="line 3: the row is cut off"):
        benchmark.run(THREE[::2], "default", out=out)
    assert (solved, untimed(benchmark.load(out))) == ([THREE[2].name], untimed(rows))


def test_a_file_of_version_1_keeps_opening_and_resuming(out, solved):
    out.write_text(
        "instance,formulation,m,n,status,mde,lde,objective,cpu,seconds,starts,error,settings,"
        "data,dgcycle_bench_version\n"
        "a,edge,3,3,realized,0.0,0.0,0.0,1.5,2.5,1,,init=auto seed=0,sha256:80a5b44ab871dff2,1\n"
    )
    (row,) = benchmark.run(triangle("a"), "edge", out=out)
    assert (row.cpu, row.seconds, solved) == (1.5, 2.5, [])


def test_a_file_from_the_first_release_takes_more_seeds(out, solved):
    here = Path(__file__).parent
    out.write_bytes((here / "bench-version-1.csv").read_bytes())
    before = benchmark.load(out)
    options = {"starts": 2, "repeats": 2, "read_options": {"dim": 2}, "out": out}
    first, second = benchmark.run(here.parent / "io/faults/clean.csv", "edge", **options)
    assert (first, second.seed, len(solved)) == (before[2], 1, 1)
    assert benchmark.load(out) == [*before, second]


def test_files_with_one_name_are_told_apart_by_folder(tmp_path):
    paths = [tmp_path / folder / "t.csv" for folder in ("left", "right")]
    for path, instance in zip(paths, THREE, strict=False):
        path.parent.mkdir()
        dgcycle.write(instance, path)
    rows = benchmark.run(paths, "default", read_options={"dim": 2})
    assert [(row.instance, row.lde > 0.5) for row in rows] == [("left/t", False), ("right/t", True)]


@pytest.mark.usefixtures("real_data")
def test_the_papers_instances_go_by_name():
    (row,) = benchmark.run("pept", "default")
    assert (row.instance, row.m, row.n, row.status) == ("pept", 999, 107, "realized")


def test_repeats_count_up_from_the_seed_and_can_be_added_later(out, solved):
    options = {"init": "random", "starts": 1, "out": out}
    benchmark.run(THREE[1], "default", seed=4, **options)
    assert "cut" not in out.read_text()  # one seed needs only version 1
    solved.clear()
    rows = benchmark.run(THREE[1], "default", seed=4, repeats=3, **options)
    assert ([row.seed for row in rows], len(solved)) == ([4, 5, 6], 2)
    for row in rows:
        alone = dgcycle.solve(THREE[1], Multistart(init="random", starts=1), seed=row.seed)
        assert row.mde == alone.mde
    assert benchmark.load(out) == rows
    assert benchmark.run(THREE[1], "default", seed=4, **options) == rows[:1]
    assert benchmark.load(out) == rows


class Hurried:
    def propose(self, problem, attempt):
        attempt.deadline._give_up()
        return attempt.rng.normal(size=(3, 2))


def test_own_strategies_run_under_their_names_and_a_cut_run_is_marked(out):
    strategies = {"calm": Multistart(), "hurried": Multistart(init=Hurried())}
    rows = benchmark.run(THREE[0], strategies, out=out)
    assert [(row.formulation, row.cut) for row in rows] == [("calm", False), ("hurried", True)]
    assert benchmark.load(out) == rows
    assert benchmark.tables(rows).splitlines()[3].count(">") == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"repeats": 0}, "repeats"),
        ({"formulations": {"a": Multistart()}, "starts": 2}, "to each Multistart"),
        ({"formulations": {"a": Multistart(), "b": "edge"}}, "each name to a Multistart"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        benchmark.run(THREE, **options)


def test_builders_run_bare_under_names_that_show_their_options():
    class Own(CycleFormulation):
        pass

    def names(formulations):
        rows = benchmark.run(THREE[0], formulations, solver="newton", init="random", starts=3)
        assert {row.status for row in rows} == {"realized"}
        return [row.formulation for row in rows]

    assert names(CycleFormulation()) == ["cycle"]
    assert names({"mine": CycleFormulation()}) == ["mine"]
    mixed = ["default", "cycle", CycleFormulation(), CycleFormulation(basis="minimum"), Own()]
    assert names(mixed) == ["default", "cycle", "cycle (basis=minimum)", "Own"]
    with pytest.raises(InputError, match="two formulations are called 'Own'"):
        names([Own(), Own(basis="minimum")])
    with pytest.raises(InputError, match="a builder such as"):
        names(CycleFormulation)
    with pytest.raises(InputError, match="takes its builder"):
        names(CycleFormulation().build(THREE[0]))
    with pytest.raises(InputError, match="the default strategy has none"):
        names("default")


def test_rows_of_two_solvers_are_never_mixed(out):
    pytest.importorskip("cyipopt")
    benchmark.run(THREE[0], "edge", out=out)
    with pytest.raises(InputError, match="solver=newton"):
        benchmark.run(THREE[0], "edge", solver="newton", out=out)
