"""What solve and check say about anchors in one hyperplane, against a list of all the answers."""

import re
from itertools import product

import numpy as np
import pytest

import dgcycle
from dgcycle import Instance

BASELINE = [
    ("SW", "SE", 12),
    ("SW", "NW", 9),
    ("SE", "NW", 14.6),
    ("SE", "NE", 8),
    ("SW", "NE", 15),
]
ENDS = {"SW": (0, 0), "SE": (12, 0)}


def sayings(instance):
    (note,) = (note for note in dgcycle.solve(instance, seed=0).notes if "not unique" in note)
    return note, dgcycle.check(instance, seed=0).reason


def claim(text):
    bound, count = re.search(r": (at least )?(\w+) answers", text).groups()
    return {"two": 2, "four": 4, "eight": 8}.get(count) or int(count), bound is None


def built(points, anchors, supports):
    """Each vertex after the anchors is measured from the earlier ones that `supports` lists."""
    rows = [
        (u, v, np.linalg.norm(points[u] - points[v]))
        for v, earlier in enumerate(supports, anchors)
        for u in earlier
    ]
    known = dict(enumerate(points[:anchors]))
    return Instance.from_edges(rows, dim=points.shape[1], labels=range(len(points)), anchors=known)


def count_by_brute_force(points, anchors, supports):
    """Intersect K spheres for each vertex, both ways, and keep what meets its other distances."""
    dim, answers = points.shape[1], [points[:anchors]]
    for v, earlier in enumerate(supports, anchors):
        earlier, longer = list(earlier), []
        radii = np.linalg.norm(points[earlier] - points[v], axis=1)
        for x in answers:
            origin, arms = x[earlier[0]], x[earlier[1:dim]] - x[earlier[0]]
            levels = (radii[0] ** 2 - radii[1:dim] ** 2 + (arms**2).sum(axis=1)) / 2
            foot = np.linalg.pinv(arms) @ levels
            normal = np.linalg.svd(np.vstack([arms, np.zeros(dim)]))[2][-1]
            height = np.sqrt(max(radii[0] ** 2 - foot @ foot, 0))
            for side in (-1, 1) if height > 1e-6 else (0,):
                place = origin + foot + side * height * normal
                if np.allclose(np.linalg.norm(x[earlier] - place, axis=1), radii, atol=1e-7):
                    longer.append(np.vstack([x, place]))
        answers = longer
    return len(answers)


def test_the_baseline_has_four_answers():
    for text in sayings(Instance.from_edges(BASELINE, dim=2, anchors=ENDS)):
        assert "NW and NE can each flip about SW and SE: four answers" in text
        assert "mirror image" not in text


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["points", "groups", "loose", "two planes", "on the plane"])
def test_the_count_is_that_of_brute_force(dim, kind):
    if dim == 1 and kind == "on the plane":
        dim = 5  # on a line that vertex would be the anchor itself
    base = list(range(dim))
    anchors, supports = {
        "points": (dim, [base] * 4),
        "groups": (dim, [base, [*base, dim], base, [*base, dim + 2], base]),
        "loose": (dim, [base, [*base, dim], [*base[1:], dim], base]),
        "two planes": (dim + 1, [base, [*base[1:], dim], [*base, dim]]),
        "on the plane": (dim, [base, [*base, dim], [*base, dim]]),
    }[kind]
    rng = np.random.default_rng(dim)
    points = 3 * np.eye(anchors + len(supports), dim, -1) + rng.random(
        (anchors + len(supports), dim)
    )
    points[dim:, -1] += 2 + np.arange(len(supports) + anchors - dim)
    points[:dim, -1] = 0
    if kind == "on the plane":
        points[dim] = points[:dim].mean(axis=0)
    expected = count_by_brute_force(points, anchors, supports)
    assert expected >= 4
    for text in sayings(built(points, anchors, supports)):
        assert claim(text)[0] == expected


@pytest.mark.parametrize(("dim", "seed"), list(product([1, 2, 3], range(8))))
def test_a_count_is_never_too_high_and_says_when_it_may_be_low(dim, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(dim + 5, dim))
    sizes = dim + (rng.random(5) < 0.3)
    supports = [rng.permutation(v)[:size] for v, size in enumerate(sizes, dim)]
    expected = count_by_brute_force(points, dim, supports)
    for count, exact in map(claim, sayings(built(points, dim, supports))):
        assert count == expected if exact else count <= expected


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        ([("SW", "p", 5)], "p"),
        ([("NW", "p", 5)], "(p)"),
        ([("p", "q", 5)], "no path to an anchor"),
        ([("SW", "p", 6), ("p", "q", 7), ("q", "SE", 5)], "p and q"),
    ],
)
def test_a_continuous_motion_beside_the_flips_is_not_counted_as_finite(rows, named):
    for text in sayings(Instance.from_edges([*rows, *BASELINE], dim=2, anchors=ENDS)):
        assert "infinitely many answers" in text
        assert named in text


@pytest.mark.parametrize("upper", [999, None])
def test_a_placeholder_ties_no_two_points_together(upper):
    rows = [*BASELINE, ("NW", "NE", 0, upper)]
    for text in sayings(Instance.from_edges(rows, dim=2, anchors=ENDS)):
        assert claim(text)[0] == 4


def test_no_answers_are_counted_where_there_is_none():
    rows = [*BASELINE, ("SW", "p", 1), ("SE", "p", 2)]
    report = dgcycle.check(Instance.from_edges(rows, dim=2, anchors=ENDS), seed=0)
    assert report.feasible is False
    assert "answers" not in report.reason
