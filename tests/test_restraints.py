import pickle
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist

import dgcycle
from dgcycle import InputError, Instance, Result
from dgcycle._terms._separation import Separations, Spheres
from dgcycle.formulations import CycleFormulation
from dgcycle.restraints import AnyOf, Separation, SummedDistance, Torsion, Volume
from dgcycle.solvers import MatrixFree, Multistart

SEEDS = st.integers(0, 10**6)


def cloud(n, dim=3, seed=0, size=1.0):
    x = size * np.random.default_rng(seed).normal(size=(n, dim))
    return Instance.from_points(x, 100 * size), x


def at(instance, x, *restraints):
    instance = instance.with_restraints(restraints)
    return Result(instance=instance, x=x, objective=0.0, tolerance=instance.default_tolerance)


def hand(x):
    return np.sign(np.linalg.det(x[1 : x.shape[1] + 1] - x[0]))


def chain(n):
    """Bonds of 1.5 at angles of 110°, free to turn."""
    rows = [(i, i + 1, 1.5) for i in range(n - 1)] + [(i, i + 2, 2.457) for i in range(n - 2)]
    return Instance.from_edges(rows, dim=3)


def dihedral(points):
    gemmi = pytest.importorskip("gemmi")
    return np.degrees(gemmi.calculate_dihedral(*(gemmi.Position(*point) for point in points)))


@given(SEEDS, st.integers(2, 5))
def test_a_volume_is_that_of_the_simplex(seed, dim):
    instance, x = cloud(dim + 1, dim, seed, size=7)
    volume, vertices = hand(x) * ConvexHull(x).volume, range(dim + 1)
    result = at(instance, x, Volume(vertices, volume + 2), Volume(vertices, volume - 1, volume + 1))
    assert result.violations == pytest.approx([2, 0])


@given(SEEDS, st.sampled_from([-720, -360, 0, 360]))
def test_a_torsion_is_gemmis_and_its_arc_may_wrap(seed, turns):
    instance, x = cloud(4, seed=seed, size=3)
    angle, four = dihedral(x), range(4)
    result = at(
        instance,
        x,
        Torsion(four, angle + 10 + turns, angle + 50 + turns),
        Torsion(four, angle + 50, angle + 10),
        Torsion(four, angle + 5, angle - 7),
        Torsion(four, angle + 123, angle + 130, period=120),
        Torsion(four, -180, 180),
    )
    assert result.violations == pytest.approx([10, 0, 5, 3, 0], abs=1e-6)


@given(SEEDS)
def test_a_summed_distance_is_a_sum_over_distinct_pairs(seed):
    instance, x = cloud(5, seed=seed, size=4)
    pairs, length = [*combinations(range(5), 2), (1, 0)], (pdist(x) ** -6).sum() ** (-1 / 6)
    limits = [(0, length / 2), (length + 1, np.inf), (length / 2, length * 2)]
    result = at(instance, x, *(SummedDistance(pairs, *each) for each in limits))
    assert result.violations == pytest.approx([length / 2, 1, 0])


@given(SEEDS)
def test_the_neighbour_list_misses_no_overlap_as_points_move(seed):
    rng = np.random.default_rng(seed)
    x, radii = rng.normal(size=(40, 3)), rng.uniform(0.1, 0.5, 40)
    term = Separations(Spheres(radii, np.array([1]), 1.0))  # vertices 0 and 1 are exempt
    least = np.add(*radii[np.array(np.triu_indices(40, 1))])
    for _ in range(15):
        x = x + 0.03 * rng.normal(size=x.shape)
        overlaps = (least - pdist(x)).clip(0)[1:]
        assert -term.measure(x, np.empty(0)).residuals.sum() == pytest.approx(overlaps.sum())


def test_only_the_cheapest_alternative_counts():
    instance, x = cloud(4)
    angle, four, length = dihedral(x), range(4), np.linalg.norm(x[0] - x[1])
    holds, off, far = (Torsion(four, angle + gap, angle + gap + 9) for gap in (-1, 20, 90))
    short = SummedDistance([(0, 1)], upper=length - 0.01)
    choices = [[far, holds], [[holds, far], [holds, off]], [far, [holds, short]]]
    assert at(instance, x, *map(AnyOf, choices)).violations == pytest.approx([0, 20, 0.01])


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_volume_chooses_the_hand_and_nothing_mirrors_it(dim, sign):
    instance, x = cloud(9, dim, size=1e3)
    limit = {"lower": 0} if sign > 0 else {"upper": 0}
    result = dgcycle.solve(instance.with_restraints([Volume(range(dim + 1), **limit)]), seed=0)
    assert result.status == "realized"
    assert hand(result.x) == hand(result.aligned(x).x) == sign
    assert (result.rmsd(x) < 1) == (hand(x) == sign)
    assert "without reflection" in str(result)
    assert replace(result, x=result.x * [-1, *[1] * (dim - 1)]).status == "approximate"


@pytest.mark.parametrize("limit", [{"lower": 0}, {"upper": 0}])
def test_a_hand_does_not_make_a_long_rigid_chain_harder(limit):
    instance = dgcycle.datasets.lavor_chain(200, seed=0)[0]
    result = dgcycle.solve(instance.with_restraints([Volume(range(4), **limit)]), seed=0)
    assert (result.status, result.starts) == ("realized", 1)


def test_torsions_wind_a_chain_into_a_helix():
    turns = [Torsion(range(i, i + 4), 55, 65) for i in range(17)]
    result = dgcycle.solve(chain(20).with_restraints(turns), seed=0)
    assert result.status == "realized"
    assert all(54.99 < dihedral(result.x[i : i + 4]) < 65.01 for i in range(17))


def test_a_chain_is_packed_without_overlaps():
    close = [SummedDistance([(0, i), (1, i)], upper=5.0) for i in range(6, 30, 4)]
    result = dgcycle.solve(chain(30).with_restraints([*close, Separation(2.8)]), seed=0)
    lengths = np.linalg.norm(result.x[:, None] - result.x, axis=2)
    assert result.status == "realized"
    assert lengths[np.triu_indices(30, 3)].min() > 2.7999
    assert ((lengths[:2, 6::4] ** -6).sum(axis=0) ** (-1 / 6) < 5.0001).all()


def test_restraints_need_no_edges_and_work_with_anchors():
    anchors = {"a": [100, 0], "b": [104, 0]}
    bare = Instance([], [], dim=2, labels="abc", anchors=anchors)
    known = [SummedDistance([("a", "c")], 3, 3), SummedDistance([("b", "c")], 5, 5)]
    for limit, y in (({"lower": 0}, 3), ({"upper": 0}, -3)):
        result = dgcycle.solve(bare.with_restraints([*known, Volume("abc", **limit)]), seed=0)
        assert result.x == pytest.approx(np.array([[100, 0], [104, 0], [100, y]]), abs=1e-3)


def test_edges_that_hold_are_not_enough():
    instance, _ = cloud(5)
    result = dgcycle.solve(instance.with_restraints([Volume(range(4), 1e3, weight=1e-12)]), seed=0)
    assert result.lde < result.tolerance
    assert result.status == "approximate"
    assert result.stop_reason != "tolerance"


EVERY_KIND = (
    Volume(range(4), upper=5, name="v"),
    Torsion(range(4), 170, -170, period=180, weight=2),
    SummedDistance([(0, 1), (2, 3)], 1),
    Separation(0.1, radii={0: 0.2}, exempt=[(0, 4)]),
    AnyOf([Volume(range(4), 0), [Torsion(range(4), 0, 9), SummedDistance([(0, 4)], upper=2)]]),
)


def test_restraints_survive_copies_and_files(tmp_path):
    instance, x = cloud(5)
    result = at(instance, x, *EVERY_KIND)
    dgcycle.write(result, tmp_path / "r.json")
    loaded = dgcycle.load_result(tmp_path / "r.json")
    assert np.array_equal(loaded.violations, result.violations)
    anchored = result.instance.with_anchors({0: x[0]})
    for other in (loaded.instance, pickle.loads(pickle.dumps(result.instance)), anchored):
        assert other.restraints == EVERY_KIND
    assert not instance.restraints
    assert not result.instance.with_restraints([])._handed


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": Multistart(CycleFormulation(norm="l1"))},
        {"strategy": Multistart(local_solver=MatrixFree(objective="quartic"))},
    ],
)
def test_what_cannot_honour_them_refuses_by_name(options):
    with pytest.raises(InputError, match="1 Volume, 1 Torsion, 1 SummedDistance"):
        dgcycle.solve(cloud(5)[0].with_restraints(EVERY_KIND), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Volume([0, 1, 2]), "in dimension 3 a Volume has 4 vertices"),
        (lambda: Volume([0, 1, 2, 2]), "different vertices"),
        (lambda: Volume(range(4), 2, 1), "at least 2 and at most 1"),
        (lambda: Volume([0, 1, 2, "z"], name="mine"), r"mine \(Volume\) names 'z'"),
        (lambda: Torsion(range(4), 0, np.nan), "must be numbers"),
        (lambda: Torsion(range(4), 0, 1, period=100), "must divide 360"),
        (lambda: SummedDistance([], upper=3), "needs a pair"),
        (lambda: SummedDistance([0, 1], upper=3), "must be a list"),
        (lambda: SummedDistance([(0, 1)], weight=0), "weight"),
        (lambda: Separation(), "above 0"),
        (lambda: Separation(radii={9: 1}), "names 9"),
        (lambda: AnyOf([Separation(1)]), "needs alternatives"),
        (lambda: "Volume", "not one of dgcycle.restraints"),
    ],
)
def test_bad_restraints_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        cloud(5)[0].with_restraints([make()])
