"""Known coordinates, boxes and soft anchors, against the truth and SciPy's fits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

import dgcycle
from dgcycle import InputError, Instance, datasets, solve


def under_a_ceiling(hall, seed, tags=4):
    room = hall(seed, anchors=5, tags=tags, dim=3)
    room.anchors[:, 2], room.tags[:, 2] = 3.0, room.rng.uniform(0, 2, tags)
    return room


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_a_height_or_a_box_picks_the_side_of_the_ceiling(hall, seed, by_box):
    room = under_a_ceiling(hall, seed)
    heights = {tag: (None, np.nan, z) for tag, z in enumerate(room.tags[:, 2])}
    options = {"box": ":,:,:3"} if by_box else {}
    result = solve(room.instance(known=None if by_box else heights), seed=0, **options)
    assert room.error(result) < 1e-3
    assert by_box or np.array_equal(room.found(result)[:, 2], room.tags[:, 2])
    assert result.notes == ()


def test_each_tag_has_the_least_cost_in_its_box(hall):
    room = hall(1, anchors=3, tags=25)
    readings = np.abs(room.lengths + room.rng.normal(0, 1.5, room.lengths.shape))
    found = room.found(solve(room.instance(readings), box=[(3, 7), (2, 8)], seed=0))
    assert ((found >= [3, 2]) & (found <= [7, 8])).all()
    assert np.isin(found, [2, 3, 7, 8]).any()
    grid = np.mgrid[3:7:101j, 2:8:151j].reshape(2, -1).T
    least = ((cdist(room.anchors, grid)[:, :, None] - readings[:, None]) ** 2).sum(0).min(0)
    assert (((cdist(room.anchors, found) - readings) ** 2).sum(0) <= least + 1e-6).all()


@pytest.mark.parametrize("known", [30, 6])
def test_heights_without_anchors_survive_a_comparison(known):
    instance, points = datasets.disk_graph(30, dim=3, mean_degree=14, seed=2)
    heights = {vertex: (None, None, points[vertex, 2]) for vertex in range(known)}
    result = solve(instance.with_anchors(heights), seed=0)
    assert result.status == "realized"
    assert result.rmsd(points) < 1e-3
    upside_down = result.aligned(points * [1, 1, -1])
    assert np.array_equal(upside_down.x[:known, 2], points[:known, 2])
    assert upside_down.lde == pytest.approx(result.lde, abs=1e-9)


def test_a_network_is_turned_into_its_box_and_stays_there():
    points = np.random.default_rng(0).random((20, 2)) * [10, 2] + [100, 50]
    result = solve(Instance.from_points(points, 5), box="100:110,50:52", seed=0)
    assert result.status == "realized"
    for x in result.x, result.aligned(points[:, ::-1]).x:
        assert ((x >= [100, 50]) & (x <= [110, 52])).all()


def test_soft_anchors_and_their_error_bars_are_scipys(hall):
    room = hall(4, anchors=4, tags=5)
    sigmas = np.array([[0.3, 0.1], [0.05, 0.05], [0.2, 0.2], [0.1, 0.4]])
    readings = room.lengths + room.rng.normal(0, 0.02, (4, 5))
    room.anchors += room.rng.normal(0, sigmas)

    def residuals(flat):
        anchors, tags = np.split(flat.reshape(-1, 2), [4])
        ranges = (cdist(anchors, tags) - readings) / np.hypot(0.02, 0.01 * readings)
        return np.append(ranges, (anchors - room.anchors) / sigmas)

    fit = least_squares(residuals, np.append(room.anchors, room.tags), xtol=1e-14, ftol=1e-14)
    soft = dict(zip(room.names, sigmas, strict=True))
    result = solve(room.instance(readings), sigma=0.02, relative_sigma=0.01, soft_anchors=soft)
    rows = [result.instance.index(label) for label in [*room.names, *range(5)]]
    assert result.x[rows].ravel() == pytest.approx(fit.x, abs=1e-5)
    assert result.objective == pytest.approx(2 * fit.cost)
    errors, spare = dgcycle.uncertainty(result), len(fit.fun) - len(fit.x)
    variances = np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / spare
    assert errors.redundancy == spare
    assert errors.std[rows].ravel() == pytest.approx(np.sqrt(variances), rel=1e-3)


def test_soft_anchors_beside_readings_of_unknown_noise_get_a_note(hall):
    assert "--sigma" in solve(hall().instance(), soft_anchors=0.1, seed=0).notes[0]


def test_a_tag_of_known_height_can_flip_across_a_wall_of_anchors():
    anchors = {"a": (0, 0, 1), "b": (9, 0, 1.2), "c": (5, 0, 3), "d": (2, 0, 2.6)}
    rows = [
        (name, "tag", np.linalg.norm(np.subtract(at, (4, 3, 1)))) for name, at in anchors.items()
    ]
    instance = Instance.from_edges(rows, dim=3, anchors=anchors | {"tag": (None, None, 1)})
    result = solve(instance, sigma=0.05, seed=0)
    mirrored = result.positions["tag"] * [1, -1, 1]
    assert dgcycle.uncertainty(result).alternatives["tag"] == pytest.approx(mirrored, abs=1e-3)
    assert dgcycle.check(instance, seed=0).undetermined == ("tag",)
    assert dgcycle.check(instance, box=":,0:,:", seed=0).unique
    assert not dgcycle.uncertainty(solve(instance, sigma=0.05, box=":,0:,:", seed=0)).ambiguous


def test_check_proves_what_heights_and_boxes_rule_out(hall):
    room = under_a_ceiling(hall, 0, tags=1)
    for report in (
        dgcycle.check(room.instance(known={0: (None, None, 40)}), seed=0),
        dgcycle.check(room.instance(), box="50:,:,:", seed=0),
    ):
        assert report.feasible is False
        assert report.certificate.kind == "limits"
    assert dgcycle.check(room.instance(), seed=0).unique is False


def test_check_judges_a_network_with_heights_in_the_plan():
    points = np.array([[0, 0, 0], [4, 0, 1], [4, 3, 0], [0, 3, 2], [2, 6, 1.0]])
    edges = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3), (4, 2), (4, 3), (4, 0)]
    heights = {vertex: (None, None, z) for vertex, z in enumerate(points[:, 2])}

    def report(edges, **options):
        lengths = [np.linalg.norm(points[u] - points[v]) for u, v in edges]
        return dgcycle.check(Instance(edges, lengths, dim=3, **options), seed=0)

    assert report(edges).unique is False
    assert report(edges, anchors=heights).unique is True
    assert report(edges[:-1], anchors=heights).unique is False


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ("0:1", "1 axes"),
        ("0:1,2:1", "axis 2"),
        ("0-1,:", "upper limit"),
        (":,5:", "0 lies outside"),
    ],
)
def test_a_bad_box(hall, box, message):
    with pytest.raises(InputError, match=message):
        solve(hall().instance(known={0: (None, 1)}), box=box)
