"""Noisy networks that fold, against fits that SciPy makes from the true points."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from scipy.spatial.distance import squareform

import dgcycle
from dgcycle import Instance, datasets, metrics
from dgcycle._optimize._linear_systems import Sparsity
from dgcycle.graph._arrays import incidence
from dgcycle.solvers import Multistart
from dgcycle.solvers.starts._stitching import Patches, synchronized


def informed(instance):
    matrix = incidence(instance.n, instance.edges)

    def stress(flat):
        y = matrix @ flat.reshape(-1, instance.dim)
        lengths = np.linalg.norm(y, axis=1)
        errors = lengths - instance.distances
        return errors @ errors, (matrix.T @ (y * (2 * errors / lengths)[:, None])).ravel()

    return optimize.minimize(stress, instance.reference.ravel(), jac=True, method="L-BFGS-B").fun


@pytest.mark.parametrize("region", ["c", "ring", "corridors"])
def test_a_region_that_is_not_convex_comes_back_unfolded(region):
    instance = datasets.disk_graph(700, mean_degree=14, region=region, noise=0.05, seed=1000)[0]
    result = dgcycle.solve(datasets.shuffled(instance, seed=1), seed=0)
    assert result.objective < 1.01 * informed(instance)
    assert "folded" not in str(result)


def test_anchors_bring_a_stitched_layout_into_their_frame():
    options = {"mean_degree": 14, "region": "c", "noise": 0.03, "anchors": 5, "seed": 1001}
    instance, points = datasets.disk_graph(700, **options)
    result = dgcycle.solve(instance, seed=0)
    assert "stitched" in result.history[0].init
    assert np.median(np.linalg.norm(result.x - points, axis=1)) < 0.1 * instance.scale


def test_lower_bounds_against_clashes_do_no_harm():
    atoms = datasets.disk_graph(400, dim=3, seed=1002)[1]
    plain = datasets.thinned_contacts(atoms, cutoff=2.6, noise=0.05, seed=0)[0]
    pairs = np.random.default_rng(0).integers(400, size=(8000, 2))
    pairs = pairs[np.linalg.norm(np.subtract(*atoms[pairs.T]), axis=1) > 2.6]
    bounded = Instance(
        np.vstack([plain.edges, pairs]),
        lower=np.append(plain.distances, np.ones(len(pairs))),
        upper=np.append(plain.distances, np.full(len(pairs), np.inf)),
        dim=3,
    )
    without, with_them = (dgcycle.solve(each, seed=0).rmsd(atoms) for each in (plain, bounded))
    assert with_them < 1.2 * without < 0.5


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 3))
def test_exact_patches_in_any_frames_give_back_the_points(seed, dim):
    rng = np.random.default_rng(seed)
    points = rng.random((120, dim)) + np.arange(120)[:, None] / 20
    members = np.arange(0, 101, 5)[:, None] + np.arange(20)
    turns = stats.ortho_group.rvs(dim, len(members), rng)
    x = points[members] @ turns + rng.normal(size=(len(members), 1, dim))
    patches = Patches(members, x, rng.uniform(1, 4, members.shape))
    assert dgcycle.rmsd(synchronized(patches, 120), points) < 1e-6


def test_clusters_precondition_a_large_laplacian():
    instance = datasets.disk_graph(20_000, dim=3, mean_degree=14, seed=0)[0]
    matrix = incidence(instance.n, instance.edges)
    laplacian = matrix.T @ matrix + 1e-2 * sparse.eye_array(instance.n)
    metric = Sparsity(instance.n, instance.edges, None, None).cycle_metric

    def steps(precondition):
        count, right = itertools.count(), instance.reference[:, 0]
        operator = sparse.linalg.LinearOperator(laplacian.shape, precondition)
        assert not sparse.linalg.cg(laplacian, right, M=operator, callback=lambda _: next(count))[1]
        return next(count)

    assert steps(lambda v: metric(v[:, None])) < 0.6 * steps(lambda v: v / laplacian.diagonal())


@pytest.mark.parametrize("seed", range(1000, 1003))
def test_a_table_on_a_line_reaches_the_optimum_over_all_orders(seed):
    instance = datasets.flattened_table(8, dim=1, seed=seed)[0]
    ranks = np.array(list(itertools.permutations(range(8))))
    signs = np.sign(ranks[:, :, None] - ranks[:, None])
    x = (signs * squareform(instance.distances)).mean(axis=2)  # the best points for each order
    lengths = np.abs(x[:, instance.edges[:, 0]] - x[:, instance.edges[:, 1]])
    least = ((lengths - instance.distances) ** 2).sum(axis=1).min()
    assert dgcycle.solve(instance, seed=seed).objective == pytest.approx(least)


def test_more_starts_explore_more():
    instance = datasets.flattened_table(18, seed=1003)[0]
    random = dgcycle.solve(instance, Multistart(init="random", starts=50), seed=0)
    assert dgcycle.solve(instance, Multistart(starts=3), seed=0).objective < random.objective + 1e-6


def test_a_fold_is_named_where_it_is():
    instance, points = datasets.disk_graph(900, mean_degree=14, noise=0.02, seed=1004)
    folded = np.column_stack([np.minimum(points[:, 0], 44 - points[:, 0]), points[:, 1]])
    result = dgcycle.solve(
        instance, Multistart(init=SimpleNamespace(propose=lambda *_: folded), starts=1), seed=0
    )
    (note,) = (note for note in result.notes if "may be folded near" in note)
    named = [int(word.strip(",:")) for word in note.split()[6:9]]
    assert np.abs(points[named, 0] - 22).max() < 2 * instance.scale


@pytest.mark.parametrize("seed", range(1000, 1004))
@pytest.mark.parametrize("blunder", [0, 3])
def test_neither_noise_nor_a_blunder_is_called_a_fold(seed, blunder):
    noisy, points = datasets.disk_graph(600, mean_degree=14, noise=0.03, seed=seed)
    instance = Instance(noisy.edges, noisy.distances + blunder * (np.arange(noisy.m) == 7), dim=2)
    result = dgcycle.solve(
        instance, Multistart(init=SimpleNamespace(propose=lambda *_: points), starts=1), seed=0
    )
    assert result.objective <= metrics.stress(instance, points)
    assert "folded" not in str(result)
