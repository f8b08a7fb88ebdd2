"""Known coordinates, boxes, offsets and a scale: the models against the default strategy."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

from dgcycle import InputError, Instance, solve
from dgcycle.formulations import EdgeFormulation, by_name
from dgcycle.solvers import Ipopt, Multistart

pytest.importorskip("cyipopt")

MODELS = ["edge", "cycle", "eulerian"]
ANCHORS = np.array([[0, 0], [10, 0], [10, 8], [0, 8], [5, -2], [4, 11]], dtype=float)
POINTS = np.vstack([ANCHORS, [[2, 3], [7, 2], [6, 6], [3, 5.5]]])
EDGES = np.array([[tag, other] for tag in range(6, 10) for other in range(tag)])
LENGTHS = np.linalg.norm(POINTS[EDGES[:, 0]] - POINTS[EDGES[:, 1]], axis=1)
CLOCKS = np.random.default_rng(0).uniform(0, 0.5, len(POINTS))

# What is added to the lengths, the factor on them, and the options of the solve.
CASES = {
    "known coordinate": (0, 1, {}),
    "box": (0, 1, {"box": [(2.2, None), (None, 5.8)]}),
    "soft anchors": (0, 1, {"soft_anchors": 2.0}),
    "noise model": (0, 1, {"sigma": 0.01, "relative_sigma": 0.02}),
    "offset": (154.0, 1, {"fit_offset": True}),
    "offset per source": (1e6 * CLOCKS[EDGES[:, 0]], 1, {"offset_per": "source"}),
    "offset per target": (CLOCKS[EDGES[:, 1]], 1, {"offset_per": "target"}),
    "offset per vertex": (CLOCKS[EDGES].sum(axis=1), 1, {"offset_per": "vertex"}),
    "scale": (0, 3.3e-9, {"fit_scale": True}),
    "scale and offset": (2.0, 1.1, {"fit_scale": True, "fit_offset": True}),
}


def posed(case, noise, shift=0.0):
    offset, scale, options = CASES[case]
    readings = scale * (LENGTHS + noise * np.random.default_rng(1).normal(size=len(EDGES))) + offset
    anchors = dict(enumerate(ANCHORS + shift))
    if case == "known coordinate":
        anchors[6] = [np.nan, POINTS[6, 1] + shift + 5 * noise]
    return Instance(EDGES, readings, dim=2, anchors=anchors), options


@cache
def by_default(case):
    instance, options = posed(case, noise=0.02)
    return solve(instance, Multistart(init=Shaken(), starts=1), seed=0, **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("case", CASES)
def test_the_fit_on_lengths_is_the_default_strategys(case, name):
    (instance, options), expected = posed(case, noise=0.02), by_default(case)
    strategy = Multistart(
        by_name(name, errors="lengths"), Ipopt(eliminate=name == "cycle"), init=Shaken(), starts=1
    )
    result = solve(instance, strategy, seed=0, **options)
    assert result.objective == pytest.approx(expected.objective, rel=1e-5, abs=0)
    assert result.history[0].mde == pytest.approx(expected.mde, rel=1e-3, abs=0)
    assert np.allclose(result.x, expected.x, rtol=0, atol=1e-4)
    assert result.offset == pytest.approx(expected.offset, abs=1e-4)
    assert result.offsets == pytest.approx(expected.offsets, abs=1e-4)
    assert (result.scale or 1) / (expected.scale or 1) == pytest.approx(1, rel=1e-5)


class Shaken:
    def propose(self, problem, attempt):
        return attempt.rng.normal(POINTS, 0.3)


@pytest.mark.parametrize(
    ("name", "init"), [("edge", "auto"), ("cycle", "random"), ("edge-abs", "random")]
)
@pytest.mark.parametrize("case", ["known coordinate", "soft anchors", "offset per source", "scale"])
def test_the_papers_objectives_find_the_truth_on_a_national_grid(case, name, init):
    instance, options = posed(case, noise=0.0, shift=5e6)
    result = solve(instance, Multistart(by_name(name), init=init, starts=6), seed=0, **options)
    assert np.allclose(result.x - 5e6, POINTS, atol=1e-3)


def test_a_builder_of_ones_own_can_constrain_the_offsets():
    class SameClocks(EdgeFormulation):
        def define(self, model, instance):
            super().define(model, instance)
            model.same = pyo.Constraint(expr=model.offset[0] == model.offset[1])

    instance, options = posed("offset per target", noise=0.0)
    offsets = solve(instance, Multistart(SameClocks(), starts=1), seed=0, **options).offsets
    assert offsets[0] == pytest.approx(offsets[1])


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("known coordinate", "known coordinates of 1 point"),
        ("box", "a box"),
        ("soft anchors", "6 soft anchors"),
        ("offset per source", "an offset per source"),
        ("scale", "a fitted scale"),
    ],
)
def test_a_term_is_refused_by_name_rather_than_dropped(case, words):
    instance, options = posed(case, noise=0.0)
    for builder in (by_name("push-pull"), by_name("cycle-l1"), by_name("edge", bounds=True)):
        with pytest.raises(InputError, match=f"cannot take {words}"):
            solve(instance, Multistart(builder), **options)
    plain = by_name("edge").build(posed("box", noise=0.0)[0])
    with pytest.raises(InputError, match="built for another instance"):
        solve(instance, Multistart(plain), **options)
    del plain._origin
    with pytest.raises(InputError, match=f"cannot take {words}"):
        solve(instance, Multistart(plain), **options)


def test_what_has_no_formula_is_refused_by_name():
    with pytest.raises(InputError, match="cannot take the nlos loss"):
        solve(posed("box", noise=0.02)[0], Multistart(by_name("edge")), loss="nlos")
    with pytest.raises(InputError, match="negative readings need an offset"):
        by_name("edge").build(Instance([[0, 1]], [-1.0], dim=1, signed=True))
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("pyproj")
    places = pandas.DataFrame({"latitude": [50, 50.001], "longitude": [4, 4]})
    with pytest.raises(InputError, match="cannot take latitude and longitude"):
        by_name("edge").build(Instance([[0, 2], [1, 2]], [80, 80], dim=2, anchors=places))
