"""Random mixtures of all the options, beside SciPy's fit from the truth."""

from types import SimpleNamespace

import numpy as np
import pandas
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import dgcycle

NOISE, SIDE = 0.01, 10.0
TO_SPACE = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")


def in_degrees(x):
    return np.column_stack([47 + 1e-5 * x[:, 1], 8 + 1e-5 * x[:, 0], x[:, 2]])


def rise(points, values):
    return points[:, 1, -1] - points[:, 0, -1] - values


def mixture(seed, *, wild=False, observed=True):
    """Tags or a network in a room, with enough readings to spare, and SciPy's least cost."""
    rng = np.random.default_rng(seed)
    dim, count = int(rng.integers(1, 4)), int(rng.choice([1, 2, 5, 12]))
    held = dim + int(rng.integers(3, 6)) + wild
    truth = rng.uniform(0, SIDE, (held + count, dim))
    kinds = ["network", "scale", "box", "heights", "soft", "latitudes", "levelled"]
    has = SimpleNamespace(**{kind: rng.random() < 0.35 for kind in kinds})
    has.heights &= dim > 1
    has.latitudes &= dim == 3 and not has.soft
    has.levelled &= observed
    offsets = str(rng.choice(["none", "none", "shared", "target", "source"]))
    if offsets == "source" and count < 12:
        offsets = "shared"
    # On a line, past the last anchor, a clock and a place are one unknown.
    if offsets == "target" and dim == 1:
        offsets = "none"
    pairs = [(i, j) for j in range(held, held + count) for i in range(j)]
    edges = np.array([(i, j) for i, j in pairs if i < held or (has.network and rng.random() < 0.5)])
    owners = {"none": None, "shared": 0 * edges[:, 0], "source": edges[:, 0], "target": edges[:, 1]}
    owners = owners[offsets]
    delays, scale = rng.uniform(0, 5, len(truth)), rng.uniform(0.7, 1.4) if has.scale else 1.0

    def readings(x, delays, scale):
        x = np.column_stack(TO_SPACE.transform(*in_degrees(x).T)) if has.latitudes else x
        lengths = np.linalg.norm(np.subtract(*x[edges.T]), axis=1)
        return scale * lengths + (0 if owners is None else delays[owners])

    read = np.abs(readings(truth, delays, scale) + rng.normal(0, NOISE, len(edges)))
    rises = truth[held:, -1] - truth[0, -1] + rng.normal(0, NOISE, count)
    surveyed = truth[:held] + has.soft * rng.normal(0, NOISE, (held, dim))
    good = np.arange(len(edges)) != (rng.integers(len(edges)) if wild else -1)
    read[~good] += rng.uniform(2, 6)

    free = np.ones(truth.shape, dtype=bool)
    free[:held], free[held:, -1] = has.soft, not has.heights
    size = int(free.sum())

    def residuals(unknowns):
        x = truth.copy()
        x[free] = unknowns[:size]
        factor = unknowns[-1] if has.scale else 1.0
        rows = [(readings(x, unknowns[size:-1], factor) - read)[good]]
        rows += [(x[:held] - surveyed).ravel()] * has.soft
        rows += [x[held:, -1] - x[0, -1] - rises] * has.levelled
        return np.concatenate(rows) / NOISE

    start = np.concatenate([truth[free], delays, [scale]])
    boxed = np.append((np.arange(len(truth)) >= held).repeat(dim)[free.ravel()], 0 * start[size:])
    bounds = np.where(boxed * has.box, [[0.0], [SIDE]], [[-np.inf], [np.inf]])
    fit = least_squares(residuals, start, "3-point", bounds, diff_step=1e-4, max_nfev=100)
    best = truth.copy()
    best[free] = fit.x[:size]

    known = np.where(free, np.nan, truth)
    known[:held] = surveyed
    anchors = pandas.DataFrame(known)
    if has.latitudes:
        anchors = pandas.DataFrame(in_degrees(known), columns=["lat", "lon", "height"])
    instance = dgcycle.Instance(edges, read, dim=dim).with_anchors(anchors.dropna(how="all"))
    if has.levelled:
        ends = [(0, tag) for tag in range(held, held + count)]
        levels = dgcycle.Observations("rise", rise, ends, rises, sigmas=NOISE)
        instance = instance.with_observations(levels)
    options = {
        "sigma": NOISE,
        "fit_offset": offsets == "shared",
        "offset_per": offsets if offsets in ("source", "target") else None,
        "fit_scale": has.scale,
        "soft_anchors": dict.fromkeys(range(held), NOISE) if has.soft else False,
        "box": [(0, SIDE)] * dim if has.box else None,
    }
    if has.box and has.latitudes:
        options["box"] = [None, None, (0, SIDE)]
    if wild:
        options["loss"] = str(rng.choice(["cauchy", "huber", "nlos"]))

    def misses(result):
        x = np.array(list(result.positions.values()))
        if has.latitudes:
            x = np.column_stack([(x[:, 1] - 8) * 1e5, (x[:, 0] - 47) * 1e5, x[:, 2]])
        return np.linalg.norm(x - best, axis=1)

    words = f"{dim}D {held}+{count} {offsets} " + " ".join(k for k, v in vars(has).items() if v)
    return SimpleNamespace(
        instance=instance, options=options, cost=2 * fit.cost, misses=misses, words=words
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_mixture_fits_as_well_as_scipy_does_from_the_truth(seed):
    case = mixture(seed)
    result = dgcycle.solve(case.instance, seed=0, **case.options)
    assert result.objective <= case.cost * 1.001 + 1e-3, case.words


@pytest.mark.parametrize("seed", range(30))
def test_with_a_wild_reading_each_point_is_right_or_the_result_says_that_it_may_not_be(seed):
    case = mixture(seed, wild=True)
    result = dgcycle.solve(case.instance, seed=0, **case.options)
    errors = dgcycle.uncertainty(result)
    wrong = case.misses(result) > 0.1 + 5 * np.linalg.norm(errors.std, axis=1)
    assert set(np.flatnonzero(wrong)) <= set(errors.ambiguous) or "cannot tell" in str(result)
