"""Measurements of the user's own, beside published surveys, dense algebra and known points."""

import json
from dataclasses import replace

import numpy as np
import pandas
import pytest

import dgcycle
from dgcycle import DataWarning, InputError, Instance, Observations
from dgcycle.formulations import CycleFormulation
from dgcycle.solvers import MatrixFree, Multistart


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def bearing(points, end=1):
    return np.arctan2(*(points[:, end] - points[:, 0]).T)


def bearing_slopes(points, values):
    arms = points[:, 1] - points[:, 0]
    turns = arms[:, ::-1] * [1, -1] / (arms**2).sum(axis=1, keepdims=True)
    return np.stack([-turns, turns], axis=1)


def direction(points, values, orientation):
    return wrapped(bearing(points) - orientation - values)


def angle(points, values):
    return wrapped(bearing(points, 2) - bearing(points) - values)


def azimuth(points, values):
    return wrapped(bearing(points) - values)


def published(folder):
    labels = dict.fromkeys(["label", "at", "from", "to"], str)
    rows = dict(list(pandas.read_csv(folder / "observations.csv", dtype=labels).groupby("kind")))
    points, expected = (
        pandas.read_csv(folder / name, dtype=labels).set_index("label")
        for name in ("points.csv", "expected.csv")
    )
    taped = rows.pop("distance")
    instance = Instance.from_edges(
        taped[["at", "to", "value"]].to_numpy(),
        dim=2,
        labels=points.index,
        sigmas=taped.sigma,
        anchors=points.loc[points.fixed == 1, ["x", "y"]],
    )
    for kind, own in rows.items():
        ends = own[["at", "from", "to"] if kind == "angle" else ["at", "to"]]
        unknowns = {"orientation": own["at"]} if kind == "direction" else None
        sights = Observations(
            kind, globals()[kind], ends, own.value, sigmas=own.sigma, unknowns=unknowns
        )
        instance = instance.with_observations(sights)
    return instance, points[["x", "y"]], expected


SMALL = ["benning-83", "benning-85-free", "ghilani-azimuth", "ghilani-blunder", "ghilani-traverse"]


@pytest.mark.parametrize("started", [True, False])
@pytest.mark.parametrize("name", SMALL)
def test_textbook_networks_give_their_published_points_and_deviations(real_data, name, started):
    instance, approximate, expected = published(real_data / "survey-angles" / name)
    result = dgcycle.solve(instance, start=approximate if started else None, seed=0)
    if not instance.anchors:
        result = result.aligned(expected[["x", "y"]])
    gaps = (dgcycle.uncertainty(result).result.to_pandas()[expected.columns] - expected).abs().max()
    assert max(gaps.x, gaps.y) < 1e-4
    assert max(gaps.sx, gaps.sy) < 1e-5


def test_a_railway_of_833_points(real_data):
    instance, approximate, expected = published(real_data / "survey-angles" / "railway")
    result = dgcycle.solve(instance, Multistart(starts=1), start=approximate, seed=0)
    found = result.aligned(expected[["x", "y"]]).to_pandas()
    assert (found - expected[["x", "y"]]).abs().max().max() < 1e-4


SIGMA = 1e-4


def triangulation(seed=0, *, anchors=2, noise=SIGMA, taped=0, n=7, blunder=0.0, **options):
    """Every station sights every other."""
    rng = np.random.default_rng(seed)
    truth, zeros = rng.uniform(0, 500, (n, 2)), rng.uniform(-np.pi, np.pi, n)
    ends = np.argwhere(1 - np.eye(n))
    values = bearing(truth[ends]) - zeros[ends[:, 0]] + rng.normal(0, noise, len(ends))
    values[9] += blunder
    options = {"sigmas": SIGMA, "unknowns": {"orientation": ends[:, 0]}} | options
    lengths = np.linalg.norm(truth[1 : taped + 1] - truth[0], axis=1)
    instance = Instance(
        [(0, other + 1) for other in range(taped)],
        lengths + rng.normal(0, 100 * noise, taped),
        dim=2,
        labels=range(n),
        sigmas=[100 * SIGMA] * taped,
        anchors=dict(enumerate(truth[:anchors])),
    )
    sights = Observations("direction", direction, ends, values, **options)
    return instance.with_observations(sights), truth, zeros


@pytest.mark.parametrize("seed", range(5))
def test_directions_alone_need_no_start(seed):
    instance, truth, zeros = triangulation(seed, noise=0)
    result = dgcycle.solve(instance, seed=0)
    assert result.status == "realized"
    assert result.x == pytest.approx(truth, abs=1e-5)
    found = [result.unknowns["orientation"][station] for station in range(7)]
    assert wrapped(found - zeros) == pytest.approx(0, abs=1e-7)


def design_of(result):
    """By hand: a bearing turns by the arm across it, over its length squared."""
    ends = np.array(result.instance.observations[0].ends)
    arms = np.subtract(*result.x[ends.T[::-1]])
    slopes = arms[:, ::-1] * [1, -1] / (arms**2).sum(axis=1, keepdims=True)
    by_points, rows = np.zeros((len(ends), len(result.x), 2)), np.arange(len(ends))
    by_points[rows, ends[:, 1]], by_points[rows, ends[:, 0]] = slopes, -slopes
    return by_points.reshape(len(ends), -1), -np.eye(len(result.x))[ends[:, 0]]


@pytest.mark.parametrize("anchors", [0, 2])
@pytest.mark.parametrize("n", [5, 20])
def test_error_bars_and_the_datum_are_those_of_dense_algebra(anchors, n):
    instance, truth, _ = triangulation(anchors=anchors, n=n)
    errors = dgcycle.uncertainty(result := dgcycle.solve(instance, start=truth, seed=0))
    by_points, by_zeros = design_of(result)
    by_points[:, : 2 * anchors] = 0
    reduced = by_points - by_zeros @ np.linalg.lstsq(by_zeros, by_points)[0]
    spare = (
        n * (n - 1) - n - (2 * n - 4)
    )  # without anchors two shifts, a turn and the size are free
    variance = (result.observation_residuals["direction"] ** 2).sum() / spare
    expected = np.sqrt(variance * np.linalg.pinv(reduced.T @ reduced, 1e-12).diagonal())
    assert errors.redundancy == spare
    assert errors.sigma0 == pytest.approx(variance**0.5 / SIGMA)
    assert errors.std.ravel() == pytest.approx(expected, rel=1e-5, abs=1e-9)
    assert errors.result.to_pandas("observations").redundancy_number.sum() == pytest.approx(spare)


def test_a_kind_without_sigmas_has_a_noise_of_its_own():
    instance, truth, _ = triangulation(taped=11, n=12, sigmas=None)
    result = dgcycle.solve(instance, start=truth, seed=0)
    ((name, noise, spare),) = dgcycle.uncertainty(result)._groups
    assert name == "direction"
    assert f"noise {noise:.3g}, from {spare} spare readings" in str(result)
    assert 0.7 < noise / SIGMA < 2


@pytest.mark.parametrize("loss", ["huber", "cauchy", "nlos"])
def test_a_robust_loss_finds_the_wrong_sight(loss):
    instance, truth, _ = triangulation(taped=3, blunder=0.3)
    result = dgcycle.solve(instance, loss=loss, seed=0)
    assert result.x == pytest.approx(truth, abs=0.5)
    assert np.flatnonzero(result.to_pandas("observations").outlier).tolist() == [9]
    assert "1 suspected: direction 9 (1, 4)" in str(result)


def test_the_plain_fit_names_it_too():
    result = dgcycle.solve(triangulation(blunder=0.002)[0], seed=0)
    assert "suspect    direction 9 (1, 4)" in str(result)


def test_a_second_place_is_found():
    anchors = {"A": (0, 0), "B": (10, 0)}
    instance = Instance.from_edges(
        [("A", "T", 6.0)], dim=2, labels="ABT", anchors=anchors, sigmas=[0.01]
    )
    sight = Observations("azimuth", azimuth, [("B", "T")], [-1.2], sigmas=0.001)
    result = dgcycle.solve(instance := instance.with_observations(sight), seed=0)
    places = [result.positions["T"], dgcycle.uncertainty(result).alternatives["T"]]
    heading = np.array([np.sin(-1.2), np.cos(-1.2)])
    expected = [(10, 0) + reach * heading for reach in np.roots([1, 20 * heading[0], 64])]
    assert np.sort(places, axis=0) == pytest.approx(np.sort(expected, axis=0), abs=1e-4)
    assert dgcycle.check(instance, seed=0).unique is False


def test_with_no_anchors_the_result_stays_in_the_frame_of_the_start():
    instance, truth, _ = triangulation(anchors=0, noise=0)
    start = {label: truth[label] + 1e6 + 0.1 * (-1) ** label for label in range(4)}
    assert dgcycle.solve(instance, start=start, seed=0).x == pytest.approx(truth + 1e6, abs=2)


def test_the_unknowns_follow_a_result_that_is_moved():
    instance, truth, _ = triangulation(anchors=0, taped=2)
    result = dgcycle.solve(instance, seed=0)
    moved = result.aligned(truth)
    assert moved.x == pytest.approx(truth, abs=0.2)
    before, after = (each.observation_residuals["direction"] for each in (result, moved))
    assert after == pytest.approx(before, abs=1e-9)
    assert (
        replace(result, x=-result.x[:, ::-1]).to_pandas("observations").residual.abs().max() > 0.1
    )


def test_a_jacobian_changes_nothing_and_a_wrong_one_is_refused():
    def slopes(points, values, orientation):
        return bearing_slopes(points, values), -np.ones(len(points))

    numerical, given = (dgcycle.solve(triangulation(jacobian=j)[0], seed=0) for j in (None, slopes))
    assert given.x == pytest.approx(numerical.x, abs=1e-6)
    with pytest.raises(InputError, match="'direction', row 0: the jacobian is not the derivative"):
        dgcycle.solve(triangulation(jacobian=lambda *at: (-slopes(*at)[0], slopes(*at)[1]))[0])


def test_workers_take_a_function_that_has_no_name():
    instance = triangulation()[0]
    (old,) = instance.observations
    options = {"sigmas": old.sigmas, "unknowns": old.unknowns}
    instance = instance.with_observations(
        Observations(
            old.name,
            lambda p, v, zero: wrapped(bearing(p) - zero - v),
            old.ends,
            old.values,
            **options,
        )
    )
    one, two = (dgcycle.solve(instance, Multistart(starts=3), seed=0, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(one.x, two.x)
    assert one.unknowns == two.unknowns


@pytest.mark.parametrize("error_bars", [False, True])
def test_a_saved_result_opens_without_the_function(tmp_path, error_bars):
    instance = triangulation(taped=2, blunder=0.01)[0]
    result = dgcycle.solve(instance, seed=0, loss="cauchy", error_bars=error_bars)
    dgcycle.write(result, path := tmp_path / "result.json")
    assert json.loads(path.read_text())["version"] == 4
    loaded = dgcycle.load_result(path)
    assert str(loaded) == str(result)
    for table in "vertices", "observations", "unknowns":
        assert loaded.to_pandas(table).equals(result.to_pandas(table))
    dgcycle.write(loaded, again := tmp_path / "again.json")
    assert again.read_text() == path.read_text()
    with pytest.raises(
        InputError, match="'direction': a saved result does not hold their function"
    ):
        dgcycle.solve(loaded.instance)
    restored = loaded.instance.with_observations(instance.observations)
    assert dgcycle.solve(restored, start=loaded, loss="cauchy").x == pytest.approx(
        result.x, abs=0.01
    )


def test_what_cannot_use_them_says_so(tmp_path):
    instance = triangulation(taped=6)[0]
    for strategy in (
        Multistart(CycleFormulation()),
        Multistart(None, MatrixFree(objective="quartic")),
    ):
        with pytest.raises(InputError, match="42 of 'direction'"):
            dgcycle.solve(instance, strategy)
    with pytest.raises(InputError, match="42 of 'direction'"):
        CycleFormulation().build(instance)
    with pytest.raises(InputError, match="42 of 'direction'"):
        dgcycle.ensemble(instance, "all")
    with pytest.warns(DataWarning, match="42 of 'direction'"):
        dgcycle.write(instance, tmp_path / "edges.csv")


def test_check_counts_them():
    assert dgcycle.check(triangulation(taped=6)[0], seed=0).feasible
    assert dgcycle.check(triangulation(taped=6, blunder=0.1)[0], seed=0).feasible is None


def complete(seed=0, *, anchors=0, scale=1.0):
    """All the distances of eight points."""
    truth = np.random.default_rng(seed).uniform(0, 100, (8, 2))
    edges = np.transpose(np.triu_indices(8, 1))
    lengths = scale * np.linalg.norm(np.subtract(*truth[edges.T]), axis=1)
    return Instance(edges, lengths, dim=2, anchors=dict(enumerate(truth[:anchors]))), truth


def exact(name, function, ends, truth, **options):
    return Observations(name, function, ends, function(truth[np.array(ends)], 0.0), **options)


def length(points, values):
    return np.linalg.norm(points[:, 1] - points[:, 0], axis=1) - values


@pytest.mark.parametrize("anchors", [0, 1])
def test_a_length_of_their_own_gives_the_distances_their_scale(anchors):
    instance, truth = complete(anchors=anchors, scale=1.1)
    instance = instance.with_observations(exact("tape", length, [(0, 1), (2, 3)], truth))
    assert dgcycle.solve(instance, fit_scale=True, seed=0).scale == pytest.approx(1.1)


def test_an_offset_needs_distances():
    with pytest.raises(InputError, match="no distances for a fitted offset"):
        dgcycle.solve(triangulation()[0], fit_offset=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("anchors", "azimuths"), [(0, 1), (1, 1), (0, 2)])
def test_one_azimuth_leaves_a_mirror_image_of_the_whole(anchors, azimuths, seed):
    instance, truth = complete(seed, anchors=anchors)
    sights = exact("azimuth", azimuth, [(0, 1), (0, 2)][:azimuths], truth, sigmas=1e-5)
    result = dgcycle.solve(instance := instance.with_observations(sights), seed=0)
    expected = tuple(range(2, 8)) if anchors else ()
    assert set(dgcycle.uncertainty(result).ambiguous) >= set(expected)
    assert any("another place" in note for note in result.notes) == (azimuths == 1)
    assert dgcycle.check(instance, seed=0).unique is (azimuths == 2)


@pytest.mark.parametrize("speed", [0.003, 343.0, 3e8])
def test_an_unknown_may_be_of_any_magnitude(speed):
    truth = np.random.default_rng(0).uniform(0, 500, (9, 2))
    ends = [(tag, anchor) for tag in range(5, 9) for anchor in range(5)]
    times = length(truth[np.array(ends)], 0) / speed
    flights = Observations(
        "flight", lambda p, v, c: length(p, 0) / c - v, ends, times, unknowns={"c": "air"}
    )
    instance = Instance([], [], dim=2, labels=range(9), anchors=dict(enumerate(truth[:5])))
    result = dgcycle.solve(instance.with_observations(flights), seed=0)
    assert result.unknowns["c"]["air"] == pytest.approx(speed)
    assert result.x == pytest.approx(truth, abs=1e-3)


def test_a_result_as_the_start_brings_its_unknowns():
    instance, truth, _ = triangulation(noise=0)
    first = dgcycle.solve(instance, start=truth, seed=0)
    turned = {station: zero + 4 * np.pi for station, zero in first.unknowns["orientation"].items()}
    first = replace(first, _observed=first._observed._replace(unknowns={"orientation": turned}))
    again = dgcycle.solve(instance, Multistart(starts=1), start=first)
    assert again.unknowns["orientation"] == pytest.approx(turned)


def test_a_moved_result_asks_the_function_again():
    instance, truth = complete()
    wall = Observations("wall", lambda p, v: (p[:, 0, 0] - v).clip(0), [(0,), (1,)], [300, 300])
    moved = dgcycle.solve(instance.with_observations(wall), seed=0).aligned(truth + 1000)
    assert moved.observation_residuals["wall"] == pytest.approx((moved.x[:2, 0] - 300).clip(0))


def test_sights_that_never_meet_are_told():
    instance = Instance([], [], dim=2, labels="ABT", anchors={"A": (0, 0), "B": (10, 0)})
    sights = Observations("azimuth", azimuth, [("A", "T"), ("B", "T")], [-0.2, 0.2])
    assert "moves T away without end" in str(
        dgcycle.solve(instance.with_observations(sights), seed=0)
    )


def test_points_that_the_time_left_unplaced_are_blank():
    result = dgcycle.solve(triangulation(n=30)[0], seed=0, time_limit=1e-6)
    assert np.isnan(list(result.positions.values()))[2:].mean() > 0.8


def test_derivatives_are_sound_in_a_small_network_far_from_the_origin():
    truth = complete()[1] * 0.003 + [5e5, 5.4e6]
    sights = exact(
        "azimuth", azimuth, np.transpose(np.triu_indices(8, 1)), truth, jacobian=bearing_slopes
    )
    instance = Instance([], [], dim=2, labels=range(8), anchors=dict(enumerate(truth[:2])))
    result = dgcycle.solve(instance.with_observations(sights), seed=0)
    assert np.abs(result.x - truth).max() < 1e-5


ROWS = [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ends": [("a", "b"), ("b", "z")]}, "row 1: 'z' is not a vertex"),
        ({"ends": [("a", "b"), ("a", "b", "c")]}, "row 1: it has 3 ends"),
        ({"values": [0.5, np.nan]}, "row 1: the value is NaN"),
        ({"values": [0.5]}, r"2 rows of ends, but the values have the shape \(1,\)"),
        ({"sigmas": [1, 0]}, "row 1: the sigma must be above 0"),
        ({"unknowns": {"zero": ["a"]}}, "1 owners of 'zero'"),
        ({"unknowns": {"zero": ["a", None]}}, "row 1: the owner of 'zero' must be a label"),
        ({"function": lambda points, values: points[:, 0]}, r"must return the shape \(2,\)"),
        ({"function": lambda points, values: np.sqrt(values - 1)}, "row 0: .* returns NaN"),
        ({"function": lambda points: 0}, "raised TypeError"),
        ({"function": lambda p, v: azimuth(p, v) - azimuth(p, v).mean()}, "depends on the other"),
    ],
)
def test_an_error_names_the_observations_and_the_row(change, message):
    instance = Instance.from_edges([("a", "b", 3), ("b", "c", 4)], dim=2)
    arguments = {"function": azimuth, "ends": ROWS, "values": [0.5, 2.0]} | change
    with pytest.raises(InputError, match=f"observations 'sight'.*{message}"):
        dgcycle.solve(instance.with_observations(Observations("sight", **arguments)))
