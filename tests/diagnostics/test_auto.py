"""The choice of a model, against the models that made the readings."""

import signal
import time
from io import StringIO

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import dgcycle
from dgcycle import DataWarning, InputError, Instance, datasets, solve
from dgcycle.diagnostics._selection import _densities
from dgcycle.diagnostics._selection._trials import Trials
from dgcycle.io import read_points
from dgcycle.solvers import Multistart

NOISE = 0.02


def wild(d, rng):
    return d + (rng.random(d.shape) < 0.08) * rng.uniform(-1, 1, d.shape)


def blocked(d, rng):
    return d + (rng.random(d.shape) < 0.3) * rng.exponential(0.3, d.shape)


def measured(room, spoilt=lambda d, rng: d, **options):
    readings = spoilt(room.lengths, room.rng) + room.rng.normal(0, NOISE, room.lengths.shape)
    return room.instance(readings, signed=True, **options)


def delayed(room, **options):
    return measured(room, lambda d, rng: d + 0.3, **options)


@pytest.fixture
def room(hall):
    return hall(5, anchors=10, tags=20)


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.parametrize(
    ("spoilt", "expert"),
    [
        (lambda d, rng: d, {}),
        (wild, {"loss": "cauchy"}),
        (lambda d, rng: d + (rng.random(d.shape) < 0.05) * (1 + d), {"loss": "cauchy"}),
        (blocked, {"loss": "nlos"}),
        (lambda d, rng: d + 0.3, {"fit_offset": True}),
        (lambda d, rng: d + 150, {"fit_offset": True}),
        (lambda d, rng: d * 1.03, {"fit_scale": True}),
        (lambda d, rng: d * 1000, {"fit_scale": True}),
        (lambda d, rng: d + rng.uniform(0, 0.5, (10, 1)), {"offset_per": "source"}),
        (lambda d, rng: d - d[0], {"offset_per": "target"}),
        (lambda d, rng: d + rng.random((10, 1)) + rng.random(20), {"offset_per": "vertex"}),
        (lambda d, rng: d + rng.uniform(0, 1e7, 20), {"offset_per": "target"}),
        (lambda d, rng: blocked(d, rng) + 0.5, {"loss": "nlos", "fit_offset": True}),
    ],
)
def test_it_finds_the_model_that_made_the_readings_and_its_options_repeat_it(room, spoilt, expert):
    instance = measured(room, spoilt)
    result = solve(instance, auto=True, seed=3)
    assert result.choice.options == expert
    assert np.array_equal(result.x, solve(instance, seed=3, **expert).x)
    assert room.error(result) < 4 * NOISE
    assert not any("--auto" in note for note in result.notes)


@pytest.mark.parametrize("repeats", [1, 9])
def test_a_law_of_noise_has_the_size_of_the_true_one_however_often_a_pair_is_read(room, repeats):
    errors = 1 + room.rng.normal(0, 0.02, room.lengths.shape)
    once = room.instance(room.lengths * errors)
    edges, distances = np.tile(once.edges, (repeats, 1)), np.tile(once.distances, repeats)
    instance = Instance(edges, distances, dim=2, labels=once.labels, anchors=once.anchors)
    options = solve(instance, auto=True, seed=0).choice.options
    assert options.keys() == {"sigma", "relative_sigma"}
    assert np.hypot(options["sigma"], 5 * options["relative_sigma"]) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_readings_that_the_fit_mostly_absorbs_do_not_look_heavy_tailed(hall, seed):
    room = hall(seed, anchors=4, tags=400)
    room.anchors = np.array([(0, 0), (10, 0), (10, 10), (0, 10.0)])
    instance = measured(room)
    assert not any("--auto" in note for note in solve(instance, seed=0).notes)
    assert solve(instance, auto=True, seed=0).choice.options == {}


@pytest.mark.parametrize("blunder", [0, 0.3, 1])
def test_the_odds_of_wild_readings_are_those_of_numerical_integration(hall, blunder, monkeypatch):
    def students_again(errors, taken, *limits):
        return _densities._students(errors, _densities._SYMMETRIC, len(errors) - taken, *limits)

    monkeypatch.setattr(_densities, "_mixtures", students_again)
    room = hall(2, anchors=14, tags=1)
    instance = measured(room, lambda d, rng: d - blunder * np.eye(14, 1))
    choice = solve(instance, auto=True, seed=0, fit_offset=False, fit_scale=False, sigma=1).choice
    steps = np.sinh(np.linspace(-4, 4, 41)) * NOISE
    places = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) + room.tags[0]
    areas = np.log(np.outer(np.gradient(steps), np.gradient(steps))).ravel()
    errors, scales = cdist(places, room.anchors) - instance.distances, np.geomspace(1e-3, 3, 40)

    def integral(density):
        return logsumexp([density(errors, scale=s).sum(axis=1) + areas for s in scales])

    students = [
        integral(lambda r, scale, df=df: stats.t.logpdf(r, df, scale=scale))
        for df in (1, 2, 3, 5, 8)
    ]
    odds = logsumexp(students) - np.log(5) - integral(stats.norm.logpdf) - 2.5
    assert choice.options.get("loss") == ("cauchy" if blunder else None)
    assert choice.lead <= abs(odds) + 1.5
    if choice.runner_up.get("loss") != "nlos":
        assert choice.lead == pytest.approx(abs(odds), abs=1.5)


@pytest.mark.parametrize("signs", [[-1], [-1, 1]])
def test_a_mixture_is_as_likely_as_the_law_that_made_it(signs):
    rng = np.random.default_rng(0)
    wild_errors = rng.choice(signs, 400) * rng.exponential(50, 400)
    errors = np.append(rng.normal(0, 1, 3600), wild_errors)
    tail = stats.laplace.pdf(errors, scale=50) if 1 in signs else stats.expon.pdf(-errors, scale=50)
    noise, likelihood = _densities.likelihood_of(errors, "cauchy", 0, 0)
    assert noise == pytest.approx(1 / np.sqrt(0.9), rel=0.03)
    assert -20 < likelihood - np.log(0.9 * stats.norm.pdf(errors) + 0.1 * tail).sum() < 0


@pytest.mark.parametrize(
    ("spoilt", "expert"),
    [
        (lambda d, source, rng: d + 0.3, {"fit_offset": True}),
        (lambda d, source, rng: np.abs(wild(d, rng)), {"loss": "cauchy"}),
        (lambda d, source, rng: d + rng.random(14)[source], {"offset_per": "source"}),
    ],
)
def test_pairs_that_are_read_both_ways(spoilt, expert):
    rng = np.random.default_rng(0)
    points, edges = rng.uniform(0, 10, (14, 2)), np.argwhere(~np.eye(14, dtype=bool))
    readings = spoilt(cdist(points, points)[*edges.T], edges[:, 0], rng)
    instance = Instance(edges, readings + rng.normal(0, NOISE, len(edges)), dim=2)
    assert solve(instance, auto=True, seed=0).choice.options == expert


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e4]))
def test_neither_the_unit_nor_the_order_changes_the_choice(seed, unit):
    base = datasets.disk_graph(25, mean_degree=14, anchors=5, seed=seed)[0]
    rng = np.random.default_rng(seed)
    readings = base.distances + base.scale * rng.normal(0.2, 0.01, base.m)
    anchors, order = (
        {k: unit * np.array(at) for k, at in base.anchors.items()},
        rng.permutation(base.m),
    )
    first = Instance(base.edges, readings, dim=2, anchors=base.anchors)
    second = Instance(base.edges[order], unit * readings[order], dim=2, anchors=anchors)
    ours, theirs = (solve(each, auto=True, seed=0).choice for each in (first, second))
    assert ours.options.keys() == theirs.options.keys() >= {"fit_offset"}
    assert ours.lead == pytest.approx(theirs.lead, abs=0.5)


@pytest.mark.parametrize(
    "stated",
    [
        {"loss": "huber"},
        {"loss": "squared"},
        {"fit_offset": False},
        {"offset_per": "target"},
        {"fit_scale": True},
        {"sigma": 0.5},
    ],
)
def test_what_is_stated_stays(room, stated):
    instance = measured(room, lambda d, rng: wild(d, rng) + 1.5)
    result = solve(instance, auto=True, seed=0, **stated)
    options = result.choice.options
    assert result.loss == stated.get("loss", result.loss)
    assert all(options.get(name, False) == value for name, value in stated.items())
    assert ("fit_offset" in options) == stated.keys().isdisjoint({"fit_offset", "offset_per"})
    assert np.array_equal(result.x, solve(instance, seed=0, **options).x)


def test_exact_data_and_intervals_get_no_trial_and_no_choice(monkeypatch):
    monkeypatch.setattr(Trials, "fitted", lambda *_: pytest.fail("a model was tried"))
    exact = datasets.disk_graph(60, seed=0)[0]
    bounds = Instance(exact.edges, lower=exact.lower * 0.99, upper=exact.upper * 1.01, dim=2)
    for instance in exact, bounds:
        result = solve(instance, auto=True, seed=0)
        assert (result.status, result.choice) == ("realized", None)
        assert np.array_equal(result.x, solve(instance, seed=0).x)


def test_exact_readings_with_a_delay_are_realized(room):
    result = solve(room.instance(room.lengths + 2), auto=True, seed=0)
    assert (result.status, result.choice.options) == ("realized", {"fit_offset": True})
    assert room.error(result) < 1e-4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("spoilt", "anchored", "expert"),
    [
        (lambda d: d + 0.4, False, {"fit_offset": True}),
        (lambda d: d + 0.4, True, {"fit_offset": True}),
        (lambda d: d * 1.05, True, {"fit_scale": True}),
        (lambda d: d + 3 * np.eye(8, 10, 9), False, {"loss": "cauchy"}),
    ],
)
def test_round_off_is_no_evidence(hall, spoilt, anchored, expert, seed):
    room = hall(seed, anchors=8, tags=10)
    instance = room.instance(spoilt(room.lengths), anchored=anchored)
    assert solve(instance, auto=True, seed=0).choice.options == expert


def test_equal_lengths_do_not_become_an_offset():
    lattice = nx.convert_node_labels_to_integers(nx.triangular_lattice_graph(5, 8))
    lengths = np.random.default_rng(0).normal(1, 0.01, len(lattice.edges))
    assert solve(Instance(list(lattice.edges), lengths, dim=2), auto=True, seed=0).offset is None
    simplex = Instance(np.transpose(np.triu_indices(10, 1)), np.ones(45), dim=1)
    assert "offset" not in str(solve(simplex, seed=0))


@pytest.mark.parametrize(
    ("speed", "clocks", "tags"), [(3e8, 0, 20), (1e3, 0, 20), (1e-3, 0, 1), (343, 100, 20)]
)
def test_readings_in_any_unit(hall, speed, clocks, tags):
    room = hall(3, anchors=7, tags=tags)
    times = (room.lengths + room.rng.normal(0, NOISE, (7, tags))) / speed
    result = solve(room.instance(times + room.rng.uniform(0, clocks, tags)), auto=True, seed=0)
    assert result.choice.options.keys() == {"fit_scale", *["offset_per"] * bool(clocks)}
    assert 1 / result.scale == pytest.approx(speed, rel=0.02)


def survey(count, errors):
    rng = np.random.default_rng(1)
    points, edges = rng.uniform(0, 2000, (count, 2)), np.transpose(np.triu_indices(count, 1))
    lengths = cdist(points, points)[*edges.T] + rng.normal(errors, 0.002, len(edges))
    return Instance(edges, lengths.round(4), dim=2)


def test_a_precise_survey_is_not_taken_for_exact_data():
    instance = survey(10, 0.02)
    assert solve(instance, seed=0).status == "realized"
    assert solve(instance, auto=True, seed=0).offset == pytest.approx(0.02, abs=0.004)


def test_a_stated_sigma_shows_a_blunder_in_a_small_survey():
    result = solve(survey(6, 0.08 * np.eye(15)[4]), auto=True, sigma=0.002, seed=0)
    assert result.loss == "cauchy"


def test_noise_may_grow_beside_observations_that_state_theirs(room):
    instance = room.instance(room.lengths * room.rng.normal(1, 0.02, (10, 20)))
    east = room.tags[:, 0] + room.rng.normal(0, 0.1, 20)
    seen = dgcycle.Observations(
        "east", lambda x, value: x[:, 0, 0] - value, [[tag] for tag in range(20)], east, sigmas=0.1
    )
    options = solve(instance.with_observations(seen), auto=True, seed=0).choice.options
    assert options["relative_sigma"] == pytest.approx(0.02, rel=0.25)


def test_what_the_geometry_leaves_open_is_not_fitted(hall):
    room = hall(1, anchors=3, tags=30)  # a clock for each tag would leave no reading spare
    assert "offset_per" not in solve(measured(room), auto=True, seed=0).choice.options
    room = hall(1, anchors=10, tags=20)
    stretched = measured(room, lambda d, rng: 1.05 * d, anchored=False)
    assert solve(stretched, auto=True, seed=0).choice.options == {}


def test_known_heights_and_a_box(hall):
    room = hall(4, anchors=8, tags=15, dim=3)
    room.anchors[:, 2] = 10
    known = {tag: (None, None, room.tags[tag, 2]) for tag in range(5)}
    result = solve(delayed(room, known=known), auto=True, box=":,:,0:9.5", seed=0)
    assert result.choice.options == {"fit_offset": True}
    assert room.found(result)[:5, 2] == pytest.approx(room.tags[:5, 2])
    assert room.error(result) < 0.1


def test_soft_anchors_take_up_their_own_errors(room):
    rough = dict(zip(room.names, room.anchors + room.rng.normal(0, 0.1, (10, 2)), strict=True))
    result = solve(delayed(room, known=rough), auto=True, soft_anchors=0.1, seed=0)
    assert result.choice.options == {"fit_offset": True}
    assert result.offset == pytest.approx(0.3, abs=0.05)


def test_latitudes():
    earth, rng = pytest.importorskip("pyproj").Geod(ellps="WGS84"), np.random.default_rng(0)
    places = rng.uniform(-1, 1, (20, 2)) + np.array([11, 48])
    rows = [
        (f"A{a}", f"T{t}", earth.inv(*places[a], *places[t])[2] + rng.normal(300, 5))
        for a in range(7)
        for t in range(7, 20)
    ]
    text = "id,lon,lat\n" + "".join(f"A{a},{places[a, 0]},{places[a, 1]}\n" for a in range(7))
    instance = Instance.from_edges(rows, dim=2, anchors=read_points(StringIO(text)))
    result = solve(instance, auto=True, seed=0)
    assert result.choice.options == {"fit_offset": True}
    assert earth.inv(*result.positions["T9"], *places[9])[2] < 20


def test_a_few_negative_readings_are_dropped_aloud(room):
    instance = measured(room, lambda d, rng: np.where(np.eye(10, 20, 17), -3, d))
    with pytest.warns(DataWarning, match="dropped 3 negative"):
        result = solve(instance, auto=True, seed=0)
    assert (result.choice.options, result.instance.m) == ({"loss": "cauchy"}, 197)


def test_a_large_input_is_judged_on_a_sample_and_a_plain_solve_of_it_says_so_once(hall):
    room = hall(0, anchors=10, tags=700)
    instance = delayed(room)
    result = solve(instance, auto=True, seed=0)
    assert result.choice.options == {"fit_offset": True}
    assert "judged on a sample" in result.choice.reason
    assert str(solve(instance, seed=0)).count("--auto") == 1


def test_a_sample_of_a_network_does_not_make_other_models_look_better():
    instance = datasets.disk_graph(400, mean_degree=14, anchors=10, seed=0)[0]
    noisy = instance.distances + np.random.default_rng(0).normal(0, 0.005, instance.m)
    instance = Instance(instance.edges, np.abs(noisy), dim=2, anchors=instance.anchors)
    assert "--auto" not in str(solve(instance, seed=0))


def test_workers_change_nothing(room):
    instance = measured(room, wild)
    one, two = (solve(instance, auto=True, seed=1, jobs=jobs) for jobs in (1, 2))
    assert one.choice == two.choice
    assert np.array_equal(one.x, two.x)


@pytest.mark.parametrize("stop", ["interrupted", "time_limit"])
def test_a_run_that_ends_while_choosing_keeps_a_fit_and_says_so(room, monkeypatch, stop):
    fitted, calls = Trials.fitted, []

    def ending(trials, *arguments):
        calls.append(arguments)
        if len(calls) == 2 and stop == "interrupted":
            signal.raise_signal(signal.SIGINT)
        elif len(calls) == 2:
            time.sleep(2 * trials.deadline.remaining)
        return fitted(trials, *arguments)

    monkeypatch.setattr(Trials, "fitted", ending)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        limit = 1 if stop == "time_limit" else None
        result = solve(delayed(room), auto=True, seed=0, time_limit=limit)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (result.stop_reason, len(calls)) == (stop, 2)
    assert "the run ended before" in result.choice.reason
    assert room.error(result) < 0.5


def test_a_formulation_is_refused(room):
    with pytest.raises(InputError, match="cannot be combined with a formulation"):
        solve(measured(room), Multistart(formulation="edge"), auto=True)


def test_a_saved_result_keeps_the_choice_and_its_error_bars(room, tmp_path):
    instance = room.instance(room.lengths * room.rng.normal(1, 0.02, (10, 20)) + 0.3)
    result = solve(instance, auto=True, seed=0)
    errors = dgcycle.uncertainty(result, offset_sigma=0.02)
    dgcycle.write(errors.result, tmp_path / "x.json")
    again = dgcycle.load_result(tmp_path / "x.json")
    assert again.choice == result.choice
    assert str(again) == str(errors.result)
    assert dgcycle.uncertainty(again).std == pytest.approx(errors.std)


def test_check_judges_under_the_chosen_model(room):
    instance = delayed(room)
    assert dgcycle.check(instance, seed=0).feasible is False
    report = dgcycle.check(instance, auto=True, seed=0)
    assert (report.feasible, report.unique) == (True, True)
    assert report.to_dict()["choice"]["flags"] == "--fit-offset"


def test_an_ensemble_is_of_one_chosen_model(room):
    models = dgcycle.ensemble(delayed(room), 2, auto=True, seed=0)
    assert models[0].offset == pytest.approx(0.3, abs=0.02)
    assert "--fit-offset" in str(models)


def test_the_estimator_places_new_points_under_the_chosen_model():
    pytest.importorskip("sklearn")
    from dgcycle.estimator import DistanceGeometry

    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (25, 2))
    readings = np.triu(cdist(points, points) + rng.normal(2, NOISE, (25, 25)), 1)
    readings += readings.T
    estimator = DistanceGeometry(auto=True, random_state=0).fit(readings[:20, :20])
    x = np.vstack([estimator.embedding_, estimator.transform(readings[20:, :20])])
    assert estimator.result_.choice.options == {"fit_offset": True}
    assert cdist(x, x) == pytest.approx(cdist(points, points), abs=3 * NOISE)


@pytest.mark.parametrize(
    ("folder", "dim", "error"), [("uwb", 2, 0.3), ("ranging/uwb-campus", 2, 0.07)]
)
def test_measured_radios_against_their_survey(real_data, folder, dim, error):
    with pytest.warns(DataWarning) if folder == "uwb" else np.errstate():
        instance = dgcycle.read(real_data / folder / "ranges.csv", dim=dim, drop_impossible=True)
    survey = read_points(real_data / folder / "surveyed.csv")
    assert solve(instance, auto=True, seed=0).rmsd(survey) < error
