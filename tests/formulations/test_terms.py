"""The models and the default strategy state each term in their own code, and must agree."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgcycle import InputError, Instance, rmsd, solve
from dgcycle._terms._chirality import dihedral_angles
from dgcycle.formulations import _components as geometry
from dgcycle.formulations import by_name
from dgcycle.restraints import AnyOf, Separation, SummedDistance, Torsion, Volume
from dgcycle.solvers import Ipopt, Multistart

pytest.importorskip("cyipopt")

MODELS = ["edge", "cycle", "eulerian"]
POINTS = np.random.default_rng(3).normal(size=(7, 3))
EDGES = np.column_stack(np.triu_indices(7, 1))[1:]  # all but 0-1
LENGTHS = np.linalg.norm(POINTS[EDGES[:, 0]] - POINTS[EDGES[:, 1]], axis=1)
READINGS = LENGTHS * np.random.default_rng(4).normal(1, 0.001, len(EDGES))
GAP = float(np.linalg.norm(POINTS[0] - POINTS[1]))
VOLUME = float(np.linalg.det(POINTS[1:4] - POINTS[0]) / 6)
ANGLE = float(np.degrees(dihedral_angles(POINTS, np.array([[0, 2, 4, 6]]))[0]))

# Each disagrees a little with the lengths, so that its weight shows in the fit.
RESTRAINTS = {
    "none": [],
    "volume": [Volume([0, 1, 2, 3], VOLUME + 0.1, weight=2)],
    "torsion": [Torsion([0, 2, 4, 6], ANGLE + 5, ANGLE + 25, weight=0.5)],
    "repeating torsion": [Torsion([0, 2, 4, 6], ANGLE + 185, ANGLE + 185, period=60)],
    "summed distance": [SummedDistance([(0, 1), (2, 5), (3, 6)], upper=0.8 * LENGTHS.min())],
    "separation": [Separation(1.1 * GAP, weight=3)],
    "any of": [
        AnyOf(
            [
                SummedDistance([(0, 1)], lower=3 * GAP),
                [SummedDistance([(0, 1)], upper=0.9 * GAP), Volume([0, 1, 2, 3], VOLUME, VOLUME)],
            ]
        )
    ],
}


class Near:
    def __init__(self, points):
        self.points = points

    def propose(self, problem, attempt):
        return attempt.rng.normal(self.points, 0.01 * problem.instance.scale)


def from_near(instance, formulation=None, solver=None, points=POINTS, **options):
    strategy = Multistart(formulation, solver, init=Near(points), starts=1)
    return solve(instance, strategy, seed=0, **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", RESTRAINTS)
def test_the_fit_on_lengths_is_the_default_strategys(kind, name):
    plain = Instance(EDGES, READINGS, weights=1 + np.arange(len(EDGES)) % 3, dim=3)
    instance = plain.with_restraints(RESTRAINTS[kind])
    expected = from_near(instance)
    assert kind == "none" or expected.objective > 1.2 * from_near(plain).objective
    model = pickle.loads(pickle.dumps(by_name(name, errors="lengths").build(instance)))
    result = from_near(instance, model, Ipopt(eliminate=name == "cycle"))
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert rmsd(result.x, expected.x, reflection=False) < 1e-3


@pytest.mark.parametrize("name", MODELS)
def test_lengths_may_be_zero_or_intervals(name):
    lower, upper = np.append(READINGS, 0), np.append(READINGS + np.arange(20) % 2 * 0.01, 0)
    instance = Instance([*EDGES, [6, 7]], lower=lower, upper=upper, dim=3)
    points = POINTS[[*range(7), 6]]
    result = from_near(instance, by_name(name, errors="lengths"), points=points)
    assert result.objective == pytest.approx(from_near(instance, points=points).objective, rel=1e-3)
    assert result.x[6] == pytest.approx(result.x[7])


@pytest.mark.parametrize("unit", [1e-6, 1e5])
@pytest.mark.parametrize("name", [*MODELS, "cycle-abs"])
def test_restraints_place_what_lengths_leave_free(name, unit):
    chain = [(i, j, unit * np.linalg.norm(POINTS[i] - POINTS[j])) for i, j in EDGES if j - i < 3]
    quads = np.arange(4)[:, None] + np.arange(4)
    angles = np.degrees(dihedral_angles(POINTS, quads))
    instance = Instance.from_edges([(0, 1, unit * GAP), *chain], dim=3).with_restraints(
        [Torsion(quad, angle, angle) for quad, angle in zip(quads, angles, strict=True)]
    )
    result = solve(instance, Multistart(by_name(name), init="random"), seed=0)
    assert result.status == "realized"
    assert rmsd(result.x / unit, POINTS, reflection=False) < 1e-3


def test_a_restraint_can_tie_two_components_of_the_cycle_model():
    bars = Instance([[0, 1], [2, 3]], [1.0, 1.0], dim=2, anchors={0: [5, 5]})
    bars = bars.with_restraints([SummedDistance([(1, 2)], 3, 3)])
    x = solve(bars, Multistart(by_name("cycle"), init="random"), seed=0).x
    assert np.linalg.norm(x[1] - x[2]) == pytest.approx(3)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 5))
def test_the_formulas_match_numpys(seed, repeats, dim):
    rng = np.random.default_rng(seed)
    x, centre, period = rng.normal(size=(4, 3)), rng.uniform(-7, 7), 2 * np.pi / repeats
    turn = dihedral_angles(x, np.arange(4)[None])[0] - centre
    expected = turn - period * np.round(turn / period)
    assert geometry.torsion_from(centre, repeats, x) == pytest.approx(expected)
    corners = rng.normal(size=(dim + 1, dim))
    expected = np.linalg.det(corners[1:] - corners[0]) / np.arange(1, dim + 1).prod()
    assert geometry.signed_volume(corners) == pytest.approx(expected)


HANDED = Instance(EDGES, LENGTHS, dim=3).with_restraints(RESTRAINTS["volume"])


@pytest.mark.parametrize(
    "builder",
    [
        *map(by_name, ["push-pull", "cycle-l1", "eulerian-unlinked"]),
        *(by_name(name, bounds=True) for name in MODELS),
    ],
)
def test_a_model_with_no_place_for_a_term_names_it(builder):
    with pytest.raises(InputError, match=f"the {builder.name} formulation .*1 Volume"):
        builder.build(HANDED)


def test_a_model_made_without_the_restraints_is_refused():
    with pytest.raises(InputError, match="differs from this one in `restraints`"):
        from_near(HANDED, by_name("edge").build(Instance(EDGES, LENGTHS, dim=3)))
    own = pyo.ConcreteModel()
    own.x = pyo.Var(range(7), range(3))
    with pytest.raises(InputError, match="1 Volume"):
        from_near(HANDED, own)


def test_a_separation_of_too_many_points_is_refused():
    path = Instance([[i, i + 1] for i in range(500)], np.ones(500), dim=2)
    with pytest.raises(InputError, match="a Separation with at most 500 vertices"):
        by_name("edge").build(path.with_restraints([Separation(0.5)]))
