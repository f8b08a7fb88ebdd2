"""Smooth paths against the true ones, with every option that they combine with."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from io import StringIO

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline, make_smoothing_spline

import dgcycle
from dgcycle import InputError
from dgcycle._terms._motion import bending
from dgcycle.formulations import CycleFormulation
from dgcycle.solvers import Multistart

CEILING = [(0, 0, 3), (20, 0, 3), (20, 12, 3), (0, 12, 3), (10, -1, 3), (10, 13, 3)]


def level(t):
    return np.column_stack([10 + 7 * np.cos(t / 5), 6 + 3.5 * np.sin(t / 2.5), 1.2 + 0 * t])


def circling(t):
    return np.column_stack([8 + 4 * np.cos(t / 2), 5 + 3 * np.sin(t / 2), 2 + 0 * t])


def test_the_prior_is_the_integral_of_the_squared_acceleration():
    rng = np.random.default_rng(0)
    knots, controls = rng.uniform(0.1, 2, 7).cumsum(), rng.normal(size=9)
    acceleration = BSpline(np.pad(knots, 3, mode="edge"), controls, 3).derivative(2)
    read, factors, weights = bending(knots)
    integral = quad(lambda t: acceleration(t) ** 2, knots[0], knots[-1], points=knots)[0]
    assert weights @ (controls[read] * factors).sum(axis=1) ** 2 == pytest.approx(integral)


def test_on_a_line_a_stated_acceleration_gives_scipys_smoothing_spline():
    rng, times = np.random.default_rng(0), np.arange(200) / 10
    ranges = (50 + 3 * np.sin(times / 2) + rng.normal(0, 0.1, 200)).round(4)
    rows = [f"{t},A,{value}" for t, value in zip(times, ranges, strict=True)]
    log = dgcycle.read(StringIO("\n".join(["time,anchor,range", *rows])), dim=1, by="time")
    options = {"smooth": True, "sigma": 0.1, "acceleration": 0.3, "box": "0:"}
    result = dgcycle.solve(log.with_anchors({"A": [0]}), **options)
    theirs = make_smoothing_spline(times, ranges, lam=(0.1 / 0.3) ** 2)
    between = np.linspace(0, 19.9, 333)
    assert np.abs(result.position_at("tag", between)[:, 0] - theirs(between)).max() < 1e-3


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize(("dim", "most"), [(2, 0.03), (3, 0.09)])
def test_a_path_is_better_than_its_readings(walk, dim, most, differences):
    scene = walk(dim)
    result = scene.solve(scene.instance(differences=differences))
    assert scene.error(result) < most
    assert not result.notes


@pytest.mark.parametrize("lasting", [0.0, 0.1])
def test_the_estimated_stiffness_is_about_the_best(walk, lasting):
    scene = walk(lasting=lasting, seed=1)
    best = min(scene.error(scene.solve(acceleration=a)) for a in np.geomspace(0.01, 3, 10))
    assert scene.error(scene.solve()) < 1.15 * best


def test_the_acceleration_that_is_reported_repeats_the_fit(walk):
    first = (scene := walk()).solve()
    again = scene.solve(acceleration=first.accelerations["T"])
    assert np.abs(again.x - first.x).max() < 1e-3
    assert "as stated" in str(again)


def test_each_tag_has_a_stiffness_of_its_own(walk):
    moving, parked = walk(), walk(path=lambda t: np.tile([4.0, 3, 1], (len(t), 1)), seed=1)
    result = moving.solve(moving.instance(more=parked.rows(tag="P")))
    assert result.accelerations["P"] < result.accelerations["T"] / 20
    assert moving.error(result) < 0.03
    assert parked.error(result, "P") < 0.012


def test_the_order_of_the_rows_does_not_matter(walk):
    scene = walk()
    shuffled = scene.instance(kept=scene.rng.permutation(len(scene.times)))
    assert np.abs(scene.errors(scene.solve(shuffled)) - scene.errors(scene.solve())).max() < 0.01


@pytest.mark.parametrize("gap", [5, 86_400 * 30])
def test_a_gap_spoils_neither_side(walk, gap):
    scene = walk()
    late = scene.times > 20
    result = scene.solve(
        scene.instance(
            times=(scene.times + (gap - 5) * late).round(4), kept=np.abs(scene.times - 20) > 2.5
        )
    )
    found = result.to_pandas().dropna()
    errors = found[["x", "y"]] - scene.truth(found.time - (gap - 5) * (found.time > 20))
    assert np.sqrt((errors**2).sum(axis=1).mean()) < 0.035


@pytest.mark.parametrize(("loss", "most"), [("huber", 0.1), ("cauchy", 0.04), ("nlos", 0.04)])
def test_a_robust_loss_writes_off_wild_readings(walk, loss, most):
    scene = walk()
    wild = scene.rng.random(len(scene.times)) < 0.1
    result = scene.solve(scene.instance(scene.ranges + wild * 5), loss=loss)
    assert scene.error(result) < most
    assert (result.outlier_mask != wild).mean() < 0.01


@pytest.mark.parametrize(
    ("offset", "scale"), [(-0.3, 1), (154.0, 1), (0, 1.07), (0, 1000), (2, 0.9)]
)
@pytest.mark.parametrize("seconds", [20, 150])
def test_an_offset_and_a_scale_are_found(walk, offset, scale, seconds):
    scene = walk(seconds=seconds)
    instance = scene.instance(scale * scene.ranges + offset)
    result = scene.solve(instance, fit_offset=bool(offset), fit_scale=scale != 1)
    assert (result.offset or 0) == pytest.approx(offset, abs=0.04)
    assert (result.scale or 1) == pytest.approx(scale, rel=3e-3)
    assert scene.error(result) < 0.035


def test_a_device_has_one_offset_all_the_way(walk):
    scene, other = walk(), walk(path=circling, seed=1)
    delays = np.array([0.5, -0.2, 0.1, 0.8, 0.0, 0.3])
    by_anchor = scene.solve(
        scene.instance(scene.ranges + delays[scene.anchor]), offset_per="source"
    )
    assert by_anchor.offsets == pytest.approx(
        dict(zip(scene.anchors, delays, strict=True)), abs=0.03
    )
    both = scene.instance(scene.ranges + 0.4, more=other.rows(other.ranges + 1.1, tag="U"))
    by_tag = scene.solve(both, offset_per="target")
    assert by_tag.offsets == pytest.approx({"T": 0.4, "U": 1.1}, abs=0.02)


def test_arrival_times_keep_an_offset_for_each_event(walk):
    scene, times = walk(), np.arange(80) / 4
    arrivals = np.linalg.norm(scene.truth(times)[:, None] - scene.places, axis=2)
    arrivals += scene.rng.normal(0, 0.05, arrivals.shape) + 343 * times[:, None]
    rows = [f"{times[t]},A{a},T,{value}" for (t, a), value in np.ndenumerate(arrivals)]
    log = dgcycle.read(StringIO("\n".join(["time,anchor,tag,range", *rows])), dim=2, by="time")
    result = scene.solve(log.with_anchors(scene.anchors), offset_per="target")
    assert scene.error(result) < 0.04
    assert result.offsets["T@10.0"] == pytest.approx(3430, abs=0.1)


def test_a_known_height_holds_all_along(walk):
    scene = walk(3, path=level, anchors=CEILING)
    result = scene.solve(scene.instance(known=scene.anchors | {"T": (None, None, 1.2)}), every=0.3)
    assert (result.to_pandas().dropna().z == 1.2).all()
    assert result.position_at("T", 7.123)[2] == 1.2
    assert scene.error(result) < 0.03


def test_a_position_that_is_known_at_one_time_is_passed_through(walk):
    scene = walk()
    time, there = scene.times[300], scene.truth(scene.times[[300]])[0] + 0.2
    result = scene.solve(scene.instance(known=scene.anchors | {f"T@{time}": there}))
    assert np.array_equal(result.positions[f"T@{time}"], there)
    assert np.abs(result.position_at("T", time + 0.001) - there).max() < 0.01


@pytest.mark.parametrize("differences", [False, True])
def test_a_box_picks_the_side_of_a_ceiling(walk, differences):
    scene = walk(3, anchors=CEILING, noise=0.02)
    instance = scene.instance(differences=differences)
    below, above = (scene.solve(instance, box=box) for box in (":,:,0:2.5", ":,:,3.5:6"))
    assert scene.error(below) < 0.12
    assert above.to_pandas().dropna().z.min() >= 3.5
    assert not dgcycle.uncertainty(below).ambiguous


def test_a_box_that_binds_holds_between_the_readings_too(walk):
    result = walk().solve(box=":15,:")
    assert result.position_at("T", np.arange(0.1, 39, 0.01))[:, 0].max() == pytest.approx(15)
    assert any("T from" in note and "against the box" in note for note in result.notes)


@pytest.mark.parametrize("differences", [False, True])
def test_latitudes_and_longitudes(walk, differences):
    pyproj, pandas = pytest.importorskip("pyproj"), pytest.importorskip("pandas")
    scene = walk(path=lambda t: 50 * level(t), anchors=50 * np.array(CEILING), noise=0.5)
    to_degrees = pyproj.Proj(proj="aeqd", lat_0=59.9, lon_0=10.7, ellps="WGS84")

    def degrees(x):
        return np.column_stack(to_degrees(*x.T, inverse=True)[::-1])

    anchors = pandas.DataFrame(
        degrees(scene.places), list(scene.anchors), ["latitude", "longitude"]
    )
    result = scene.solve(scene.instance(known=anchors, differences=differences))
    times = np.arange(1.0, 39)
    assert np.abs(result.position_at("T", times) - degrees(scene.truth(times))).max() < 2e-5
    assert list(result.to_pandas()) == ["latitude", "longitude", "tag", "time"]


def test_soft_anchors_move_towards_the_truth(walk):
    scene = walk()
    known = scene.anchors | {"A4": scene.places[4] + (0.3, -0.3)}
    result = scene.solve(scene.instance(known=known), soft_anchors={"A4": 0.3})
    assert np.abs(result.positions["A4"] - scene.places[4]).max() < 0.04


@pytest.mark.parametrize("seconds", [20, 200])
@pytest.mark.parametrize("differences", [False, True])
def test_a_walk_places_the_anchors_that_were_not_surveyed(walk, seconds, differences):
    scene = walk(seconds=seconds)
    known = {name: at for name, at in scene.anchors.items() if name not in ("A3", "A5")}
    result = scene.solve(scene.instance(known=known, differences=differences), still=["A3", "A5"])
    assert np.abs([result.positions[a] - scene.anchors[a] for a in ("A3", "A5")]).max() < 0.1
    assert scene.error(result) < 0.05


def test_with_no_anchor_at_all_a_walk_gives_the_shape(walk):
    scene = walk()
    result = scene.solve(scene.instance(known={}), still=list(scene.anchors), error_bars=True)
    assert scene.error(result.aligned(scene.anchors)) < 0.05
    assert 0.002 < dgcycle.uncertainty(result).std.max() < 0.1


def test_a_tag_that_hears_two_anchors_is_placed_by_another_tag(walk):
    scene, other = walk(), walk(path=circling, seed=1)
    times = scene.times[::4] + 0.01
    apart = np.linalg.norm(scene.truth(times) - other.truth(times), axis=1)
    apart += scene.rng.normal(0, 0.05, len(times))
    between = [f"{t:.4f},T,U,{value}" for t, value in zip(times, apart, strict=True)]
    two = other.rows(tag="U", kept=np.isin(other.anchor, (0, 2)))
    result = scene.solve(scene.instance(more=[*two, *between]))
    assert other.error(result, "U") < 0.08
    assert scene.error(result) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_path_crosses_the_line_of_the_only_two_anchors_that_it_hears(walk, seed):
    scene = walk(seed=seed)
    heard = (np.abs(scene.times - 20) > 12) | np.isin(scene.anchor, (0, 2))
    assert scene.error(scene.solve(scene.instance(kept=heard))) < 0.15


def test_a_tag_far_outside_its_anchors_needs_no_start(walk):
    scene = walk(path=lambda t: level(t) + np.array([40, -30, 0]), noise=0.02)
    assert scene.error(scene.solve()) < 0.06


def test_a_long_walk_from_cell_to_cell(walk):
    posts = [(15 * (k // 2), 10 * (k % 2), 0) for k in range(40)]
    scene = walk(
        path=lambda t: np.column_stack([1.4 * t, 5 + 3 * np.sin(t / 3)]),
        anchors=posts,
        rate=100,
        seconds=200,
    )
    assert scene.error(scene.solve(scene.instance(kept=scene.ranges < 25))) < 0.04


def test_exact_readings_give_the_path(walk):
    scene = walk(noise=0)
    assert scene.error(scene.solve()) < 1e-3


@pytest.mark.parametrize("rows", [1, 2, 3, 7])
def test_a_log_of_a_few_rows_is_no_fault(walk, rows):
    scene = walk()
    known = {name: scene.anchors[name] for name in list(scene.anchors)[:rows]}
    result = scene.solve(scene.instance(kept=slice(rows), known=known), error_bars=True)
    assert result.lde < 0.2
    assert "tracks" in str(result)


@pytest.mark.parametrize(
    ("spoil", "chosen"),
    [
        (lambda s: s.ranges, {}),
        (lambda s: s.ranges + 0.5, {"fit_offset": True}),
        (lambda s: s.ranges + 154, {"fit_offset": True}),
        (lambda s: s.ranges * 1.07, {"fit_scale": True}),
        (lambda s: s.ranges * 1000, {"fit_scale": True}),
        (lambda s: s.ranges + 30 * (np.arange(len(s.ranges)) == 1234), {"loss": "cauchy"}),
        (
            lambda s: s.ranges + (s.rng.random(2400) < 0.4) * s.rng.exponential(1, 2400),
            {"loss": "nlos"},
        ),
        (
            lambda s: s.ranges + np.array([0.5, -0.2, 0.1, 0.8, 0, 0.3])[s.anchor],
            {"offset_per": "source"},
        ),
    ],
)
def test_auto_chooses_the_model_of_the_log(walk, spoil, chosen):
    scene = walk(seconds=120)
    result = scene.solve(scene.instance(spoil(scene)), auto=True)
    assert result.choice.options == chosen
    assert scene.error(result) < 0.09


def test_a_plain_fit_says_when_another_model_is_far_better(walk):
    scene = walk()
    assert "--fit-offset" in "".join(scene.solve(scene.instance(scene.ranges + 0.4)).notes)
    assert "different units" in scene.solve(scene.instance(scene.ranges * 100)).notes[0]


def test_a_start_is_followed(walk):
    scene = walk(3, anchors=CEILING)
    for height in 1.0, 5.0:
        found = scene.solve(start={"T": (10, 6, height)}).to_pandas().dropna().z
        assert ((found > 3) == (height > 3)).mean() > 0.95
    first = scene.solve()
    assert np.abs(scene.solve(start=first).x - first.x).max() < 0.1


def test_other_verbs_and_workers_take_a_smooth_log(walk):
    sagging = np.array(CEILING) + np.outer([0, 1, 0, 1, 1, 0], (0, 0, 0.005))
    scene = walk(3, anchors=sagging, seconds=10, noise=0.01)
    instance = pickle.loads(pickle.dumps(scene.instance()))
    both = dgcycle.ensemble(instance, 2, smooth=True, seed=0)
    assert sorted(model.position_at("T", 5)[2] > 3 for model in both) == [False, True]
    assert dgcycle.check(instance, smooth=True, sigma=0.01, seed=0).unique is False
    report = dgcycle.check(instance, smooth=True, sigma=0.01, box=":,:,:2.5", seed=0)
    assert (report.feasible, report.unique, report.undetermined) == (True, None, ())
    with ThreadPoolExecutor(2) as pool:
        assert np.allclose(scene.solve(executor=pool).x, scene.solve().x)


def test_a_time_limit_still_gives_a_path(walk):
    scene = walk()
    result = scene.solve(time_limit=1e-3)
    assert result.stop_reason == "time_limit"
    assert scene.error(result) < 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"acceleration": 1}, "--acceleration applies to --smooth"),
        ({"every": 1}, "--every applies to --smooth"),
        ({"smooth": True, "acceleration": 0}, "acceleration must be"),
        ({"smooth": True, "every": "soon"}, "such as 500ms"),
        ({"smooth": True, "every": 500}, "the log lasts 39"),
        ({"smooth": True, "every": 1e-9}, "positions, since"),
        ({"smooth": True, "still": ["T"]}, "needs a point that moves"),
        ({"still": "A9"}, "names 'A9', but the log has only"),
        ({"smooth": True, "strategy": Multistart(CycleFormulation())}, "use the default strategy"),
    ],
)
def test_what_cannot_be_is_refused(walk, options, words):
    with pytest.raises(InputError, match=words):
        dgcycle.solve(walk().instance(), **options)


def test_smoothing_needs_a_log_and_something_that_stays(walk, hall):
    with pytest.raises(InputError, match="--by COLUMN"):
        dgcycle.solve(hall().instance(), smooth=True)
    with pytest.raises(InputError, match="give --anchors"):
        walk().solve(walk().instance(known={}))


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_log_whose_rows_share_no_times_is_told_of_smoothing(walk, differences, sigma):
    result = dgcycle.solve(walk(seconds=4).instance(differences=differences), sigma=sigma, seed=0)
    assert "--smooth" in result.notes[0]
    assert result.status != "realized"


@pytest.mark.parametrize(
    ("name", "file", "dim", "tuned"),
    [
        ("drone-twr", "ranges", 3, 0.157),
        ("drone-tdoa", "tdoa", 3, 0.177),
        ("drone-tdoa-any", "tdoa", 3, 0.252),
        ("plaza2", "ranges", 2, 0.41),
    ],
)
def test_real_logs_come_near_a_smoother_that_saw_the_truth(real_data, name, file, dim, tuned):
    folder = real_data / "tracks" / name
    instance = dgcycle.read(folder / f"{file}.csv", dim=dim, by="time")
    instance = instance.with_anchors(dgcycle.io.read_points(folder / "anchors.csv"))
    result = dgcycle.solve(instance, smooth=True, auto=True, seed=0)
    truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)
    errors = result.position_at(*result.accelerations, truth[:, 0]) - truth[:, 1:]
    assert np.sqrt((errors**2).sum(axis=1).mean()) < 1.15 * tuned
