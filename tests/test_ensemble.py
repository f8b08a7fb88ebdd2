import os
import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import dgcycle
from dgcycle import InputError, Instance, datasets
from dgcycle.restraints import Separation, Volume
from dgcycle.solvers import Multistart


def joined(x, pairs, digits=17, **options):
    pairs = np.array(sorted(set(pairs)))
    lengths = [float(f"{np.linalg.norm(x[i] - x[j]):.{digits}g}") for i, j in pairs]
    return Instance(pairs, lengths, dim=x.shape[1], **options)


def strip(n, dim, seed=0, more=(), **options):
    x = np.random.default_rng(seed).normal(size=(n, dim))
    pairs = [(i, j) for j in range(n) for i in range(max(j - dim, 0), j)]
    return joined(x, [*pairs, *more], **options), x


def shapes(layouts):
    """The distinct tables of all distances."""
    found = []
    for lengths in map(pdist, layouts):
        if not any(np.abs(lengths - known).max() < 1e-5 for known in found):
            found.append(lengths)
    return found


def brute_force(instance, supports):
    """In the plane: try both crossings of two circles for each vertex, then test every edge."""
    length = dict(zip(map(frozenset, instance.edges.tolist()), instance.distances, strict=True))
    for sides in product((1, -1), repeat=instance.n - 2):
        z = [0j, length[frozenset((0, 1))] + 0j]
        for vertex, ((a, b), side) in enumerate(zip(supports, sides, strict=True), 2):
            r, s = (length[frozenset((end, vertex))] for end in (a, b))
            along = (r**2 - s**2 + (d := abs(z[b] - z[a])) ** 2) / (2 * d)
            height = np.sqrt(max(r**2 - along**2, 0))
            z.append(z[a] + (z[b] - z[a]) / d * (along + 1j * side * height))
        if dgcycle.lde(instance, x := np.column_stack([np.real(z), np.imag(z)])) < 1e-8:
            yield x


@pytest.mark.parametrize(("n", "dim"), [(2, 1), (7, 1), (3, 2), (9, 2), (3, 3), (10, 3), (9, 4)])
def test_a_strip_of_simplices_has_a_power_of_two(n, dim):
    models = dgcycle.ensemble(datasets.shuffled(strip(n, dim)[0], seed=1), "all")
    assert len(models) == len(shapes(models.x)) == 2 ** max(n - dim - 1, 0)
    assert max(model.lde for model in models) < 1e-9


@given(st.integers(0, 10**6), st.integers(0, 2))
def test_all_realizations_are_those_of_brute_force(seed, extra):
    rng = np.random.default_rng(seed)
    x, supports = rng.normal(size=(8, 2)), [rng.choice(v, 2, replace=False) for v in range(2, 8)]
    pairs = [(0, 1), *((int(end), v) for v, ends in enumerate(supports, 2) for end in ends)]
    pairs += [tuple(sorted(rng.choice(8, 2, replace=False).tolist())) for _ in range(extra)]
    instance = joined(x, pairs)
    models = dgcycle.ensemble(instance, "all", tolerance=1e-8)
    expected = shapes(brute_force(instance, supports))
    assert len(models) == len(expected)
    assert all(min(np.abs(pdist(m.x) - one).max() for m in models) < 1e-5 for one in expected)


def test_rounded_distances_along_a_chain_lose_no_realization():
    _, x = datasets.lavor_chain(60, seed=1)
    pairs = [(i, j) for j in range(60) for i in range(max(j - 3, 0), j)]
    pairs += [(i, i + 9) for i in range(0, 49, 3)]
    exact, rounded = (dgcycle.ensemble(joined(x, pairs, digits), "all") for digits in (17, 6))
    assert len(exact) == len(rounded) == 4
    assert min(model.rmsd(x) for model in rounded) < 0.01


def test_a_vertex_in_line_with_its_neighbours_has_one_place():
    x = np.array([[0.0, 0], [1, 0], [3, 0], [1, 2], [2, 4], [5, 1]])
    pairs = [(0, 1), (0, 2), (1, 2), (0, 3), (2, 3), (0, 4), (3, 4), (2, 5), (3, 5)]
    for seed in range(6):
        assert len(dgcycle.ensemble(datasets.shuffled(joined(x, pairs), seed=seed), "all")) == 2


def test_a_mirror_position_within_the_tolerance_is_not_listed_twice():
    x = np.array([[0.0, 0], [4, 0], [1, 3], [2, 0.01], [3, 3e-4]])
    instance = joined(x, [*combinations(range(4), 2), (0, 4), (1, 4), (3, 4)])
    assert len(dgcycle.ensemble(instance, "all")) == 1


def test_a_real_backbone_has_no_realization_twice(real_data):
    models = dgcycle.ensemble(dgcycle.read(real_data / "mdjeep/exact-backbone/1mbn.nmr"), "all")
    assert len(models) == len(shapes(models.x)) == 2


def test_anchors_stay_and_restraints_prune():
    instance, x = strip(7, 2)
    anchored = dgcycle.ensemble(instance.with_anchors({i: x[i] for i in range(3)}), "all")
    assert len(anchored) == 16
    assert (anchored.x[:, :3] == x[:3]).all()
    assert not anchored.spread[:3].any()
    apart = dgcycle.ensemble(instance.with_restraints([Separation(0.7)]), "all")
    far = np.triu_indices(7, 3)
    gaps = np.linalg.norm(anchored.x[:, far[0]] - anchored.x[:, far[1]], axis=2)
    assert 0 < len(apart) == (gaps.min(axis=1) > 0.7).sum() < 16
    turns = [Volume(range(i, i + 3), lower=0) for i in range(10)]
    assert len(dgcycle.ensemble(strip(13, 2)[0].with_restraints(turns), "all")) == 2


def test_refusals_of_all():
    x = np.random.default_rng(0).normal(size=(6, 2))
    for instance, message in [
        (strip(60, 3)[0], f"there are {2**56} realizations"),
        (strip(300, 2)[0], r"there are 2\^297 realizations"),
        (joined(x, [(0, 1), (1, 2), (2, 3), (0, 3)]), "flexible"),
        (joined(x, product(range(3), range(3, 6))), "no order places each vertex from 2"),
        (Instance([[0, 1]], lower=[1], upper=[2], dim=1), "continuum"),
        (Instance([[0, 1], [1, 2], [0, 2]], [1, 1, 3], dim=2), "no realization"),
    ]:
        with pytest.raises(InputError, match=message):
            dgcycle.ensemble(instance, "all")


@pytest.mark.parametrize("models", [0, 2.5, "many", None])
def test_a_bad_count_is_refused(models):
    with pytest.raises(InputError, match="number of models"):
        dgcycle.ensemble(strip(4, 2)[0], models)


def test_models_are_distinct_ranked_and_repeatable():
    instance = strip(8, 2)[0]
    models = dgcycle.ensemble(instance, 12, seed=3)
    assert len(shapes(models.x)) == len(models) == 12
    assert {model.status for model in models} == {"realized"}
    assert [model.objective for model in models] == sorted(model.objective for model in models)
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(dgcycle.ensemble(instance, 12, seed=3, executor=pool).x, models.x)
    mean = models.x.mean(axis=0)
    assert models.spread == pytest.approx(np.sqrt(((models.x - mean) ** 2).sum(2).mean(0)))
    moved = [dgcycle.align(x, mean) for x in models.x]
    assert ((models.x - mean) ** 2).sum() == pytest.approx(((moved - mean) ** 2).sum(), rel=0.01)


def test_only_the_loose_point_has_a_spread():
    x = np.random.default_rng(0).normal(size=(5, 2))
    instance = joined(x, [*combinations(range(4), 2), (0, 4)], anchors=dict(enumerate(x[:3])))
    models = dgcycle.ensemble(instance, 6, seed=0)
    assert len(models) == 6
    assert models.spread[:4].max() < 1e-3 < 0.1 < models.spread[4]


def test_a_unique_answer_is_not_padded():
    models = dgcycle.ensemble(Instance.from_points(strip(12, 2)[1], 100), 5, seed=0)
    assert (len(models), models.stop_reason) == (1, "no_improvement")
    assert "only 1 distinct solution of the 5" in str(models)


def test_mirror_images_stay_apart_once_there_is_a_hand():
    instance = strip(6, 3)[0].with_restraints([Volume(range(4), lower=0)])
    models = dgcycle.ensemble(instance, 4, seed=0)
    assert len(models) == 4
    assert (np.linalg.det(models.x[:, 1:4] - models.x[:, :1]) > 0).all()


def test_ctrl_c_keeps_what_is_finished():
    def press(record):
        if record.index == 5:
            os.kill(os.getpid(), signal.SIGINT)

    instance = strip(30, 2)[0]
    models = dgcycle.ensemble(instance, 1000, seed=0, progress=press)
    whole = dgcycle.ensemble(instance, 1000, Multistart(starts=6), seed=0)
    assert (models.stop_reason, whole.stop_reason) == ("interrupted", "starts")
    assert np.array_equal(models.x, whole.x)


def test_with_no_time_an_unfinished_model_says_so():
    models = dgcycle.ensemble(strip(30, 2)[0], 5, seed=0, time_limit=1e-9)
    assert (len(models), models.stop_reason) == (1, "time_limit")
    assert "unfinished" in models.notes[0]


def test_error_bars_are_refused_by_name():
    with pytest.raises(InputError, match="error bars describe one fit"):
        dgcycle.ensemble(Instance([(0, 1)], [1.0], dim=2), 2, error_bars=True)
