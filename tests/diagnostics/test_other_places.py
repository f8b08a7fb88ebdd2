"""Ambiguity within the noise, and what `check` makes of sigmas."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dgcycle
from dgcycle import Instance, Result, check, solve, uncertainty
from dgcycle.restraints import Volume

CEILING = {"A": (0, 0, 2.5), "B": (10, 0, 2.6), "C": (10, 8, 2.45), "D": (0, 8, 2.55)}


def tag(anchors, ranges, **options):
    rows = [(name, "T", length) for name, length in zip(anchors, ranges, strict=True)]
    return Instance.from_edges(rows, dim=3, anchors=anchors, **options)


def test_a_tag_under_a_ceiling_has_two_heights():
    result = solve(tag(CEILING, [10.06, 6.96, 3.33, 7.99]), seed=0)
    assert any(
        note.startswith("another place") and "T could be 3.3" in note for note in result.notes
    )
    errors = uncertainty(result)
    assert errors.ambiguous == ("T",)
    heights = sorted([result.positions["T"][2], errors.alternatives["T"][2]])
    assert heights == pytest.approx([0.84, 4.14], abs=0.01)


def test_an_anchor_on_the_floor_or_a_precise_instrument_settles_the_side():
    for anchors, sigma in (CEILING | {"D": (0, 8, -3)}, 0.03), (CEILING, 1e-4):
        ranges = cdist([(7.6, 6.3, 0.9)], list(anchors.values()))[0] + sigma * np.array(
            [1, -1, 0, 1]
        )
        result = solve(tag(anchors, ranges, sigmas=[sigma] * 4), seed=0)
        assert (uncertainty(result).ambiguous, result.notes) == ((), ())


def test_a_restraint_that_the_other_place_would_break_rules_it_out():
    instance = tag(CEILING, [10.06, 6.96, 3.33, 7.99])
    result = solve(instance.with_restraints([Volume(["A", "B", "C", "T"], upper=0)]), seed=0)
    assert result.positions["T"][2] == pytest.approx(0.84, abs=0.01)
    assert uncertainty(result).ambiguous == ()
    assert not any(note.startswith("another place") for note in result.notes)


def two_cliques(bend, anchored):
    """Eight points and five, which share only three points that are nearly on a line."""
    rng = np.random.default_rng(0)
    seam = [(0, 0), (bend, 2), (0, 4)]
    points = np.vstack(
        [rng.uniform((-5, 0), (-1, 4), (8, 2)), seam, rng.uniform((1, 0), (4, 4), (5, 2))]
    )
    edges = np.array(sorted({*combinations(range(11), 2), *combinations(range(8, 16), 2)}))
    readings = cdist(points, points)[*edges.T] + rng.normal(0, 0.02, len(edges))
    anchors = dict(enumerate(points[: 4 * anchored]))
    instance = Instance(edges, readings, dim=2, anchors=anchors, sigmas=[0.02] * len(edges))
    return solve(
        instance,
        dgcycle.solvers.Multistart(init=SimpleNamespace(propose=lambda *_: points), starts=1),
        seed=0,
    )


@pytest.mark.parametrize("anchored", [True, False])
def test_a_patch_flips_over_a_flat_seam_and_not_over_a_bent_one(anchored):
    result = two_cliques(0.005, anchored)
    errors = uncertainty(result)
    assert errors.ambiguous == (11, 12, 13, 14, 15)
    other = result.x.copy()
    other[11:] = list(errors.alternatives.values())
    assert np.linalg.norm(other - result.x, axis=1)[11:].min() > 1.5
    assert dgcycle.metrics.lde(result.instance, other) < 5 * 0.02
    assert uncertainty(two_cliques(0.3, anchored)).ambiguous == ()


def test_a_point_on_the_wrong_side_is_given_its_right_place():
    anchors = {"a": (0, 0), "b": (5, 1), "c": (10, 0)}
    ranges = cdist([(4, 6)], list(anchors.values()))[0]
    rows = [(name, "T", length) for name, length in zip(anchors, ranges, strict=True)]
    instance = Instance.from_edges(rows, dim=2, anchors=anchors, labels="Tabc")
    x = [(4.1, -5.1), *anchors.values()]
    errors = uncertainty(Result(instance=instance, x=x, objective=0, tolerance=1e-6))
    assert errors.alternatives["T"] == pytest.approx([4, 6], abs=1e-3)


@pytest.mark.parametrize(("n", "dim"), [(2, 1), (3, 2), (4, 2), (4, 3), (6, 2)])
def test_the_mirror_image_of_a_whole_free_network_is_no_other_place(n, dim):
    points = np.vstack(
        [np.zeros(dim), np.eye(dim), np.ones(dim), [[2] + [0.5] * (dim - 1)], -np.ones(dim)]
    )[:n]
    sigmas = np.full((n, n), 0.01)
    result = solve(Instance.from_matrix(cdist(points, points), dim=dim, sigmas=sigmas), seed=0)
    assert (uncertainty(result).ambiguous, result.notes) == ((), ())


def triangle(longest, sigmas):
    return Instance.from_edges(
        [("a", "b", 3), ("b", "c", 4), ("a", "c", longest)], dim=2, sigmas=sigmas
    )


def test_check_allows_each_distance_its_noise():
    assert check(triangle(7.02, None), seed=0).feasible is False
    report = check(triangle(7.02, [0.01] * 3), seed=0)
    assert (report.feasible, report.certificate) == (True, None)
    assert "agrees with the stated sigmas" in str(report)
    assert report.to_dict()["sigma0"] == pytest.approx(2 / np.sqrt(3), rel=1e-3)
    assert check(triangle(7.02, [0.01] * 3), seed=0, tolerance=1e-3).feasible is False
    report = check(triangle(7.2, [0.01] * 3), seed=0)
    assert report.feasible is False
    assert "off by 5 standard deviations" in str(report)


def test_one_rough_reading_does_not_excuse_the_precise_ones():
    rows = [("a", "b", 3), ("b", "c", 4), ("a", "c", 7.2), ("c", "d", 5)]
    report = check(Instance.from_edges(rows, dim=2, sigmas=[0.01, 0.01, 0.01, 1]), seed=0)
    assert (report.feasible, set(report.certificate.vertices)) == (False, {"a", "b", "c"})


def test_check_judges_a_flip_by_the_sigmas():
    ranges = cdist([(7.6, 6.3, 0.9)], list(CEILING.values()))[0]
    assert check(tag(CEILING, ranges), seed=0).unique
    report = check(tag(CEILING, ranges, sigmas=[0.05] * 4), seed=0)
    assert (report.feasible, report.unique, report.undetermined) == (True, False, ("T",))
