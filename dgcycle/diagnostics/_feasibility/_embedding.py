"""Parts that fit in no K dimensions: cliques by Schoenberg's criterion, and blocks on a line."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations, islice

import numpy as np

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import listed, shown
from dgcycle.diagnostics._feasibility._certificate import (
    Certificate,
    anchor_pairs,
    bounds_of,
    quoted,
)
from dgcycle.errors import SolverError
from dgcycle.graph._arrays import adjacency, groups, weighted
from dgcycle.graph._forest import block_of_edges
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Deadline, Multistart, Problem
from dgcycle.solvers._multistart import run

_SUSPECTS = 300  # edges to search around
_ENTRIES = 5000  # entries of distance matrices examined per suspect
_PAIRS_SHOWN = 21

_MOST_EDGES = 2000
_SECONDS = 30.0  # without a time limit


def unfit_clique(
    instance: Instance,
    residuals: Floats,
    tolerance: float,
    rng: np.random.Generator,
    deadline: Deadline,
) -> Certificate | None:
    """Search the cliques through the edges that a fit gets most wrong."""
    bounds = bounds_of(instance, tolerance, anchor_pairs=anchor_pairs(instance, all_up_to=300))
    dim, least, most = instance.dim, bounds.least / instance.scale, bounds.most / instance.scale
    rows = bounds.tightest_uppers()
    # A wide interval blurs every test of a clique that holds it.
    rows = rows[most[rows] - least[rows] <= 0.5 * np.maximum(most[rows], 1.0)]
    row_of = weighted(adjacency(instance.n, bounds.edges[rows]), rows + 1)

    @cache
    def around(vertex: int) -> frozenset[int]:
        return frozenset(row_of.indices[slice(*row_of.indptr[vertex : vertex + 2])].tolist())

    def extensions(clique: list[int], common: frozenset[int]) -> Iterator[list[int]]:
        # By Menger's theorem, a clique that does not fit holds one of at most K + 3 points.
        for vertex in rng.permutation(sorted(common)).tolist():
            common -= {vertex}
            yield [*clique, vertex]
            if len(clique) < dim + 2:
                yield from extensions([*clique, vertex], common & around(vertex))

    def misfits(cliques: Ints) -> tuple[Mask, Mask]:
        size = cliques.shape[1]
        pairs = np.repeat(cliques, size, axis=1).ravel(), np.tile(cliques, size).ravel()
        numbers = row_of[pairs].reshape(-1, size, size) - 1
        low, high = (np.where(numbers < 0, 0.0, side[numbers]) ** 2 for side in (least, most))
        return _misfits(low, high, dim)

    for suspect in np.argsort(-np.abs(residuals), kind="stable")[:_SUSPECTS]:
        u, v = instance.edges[suspect].tolist()
        if deadline.expired:
            break
        if v not in around(u):
            continue
        budget = max(dim + 1, _ENTRIES // (dim + 3) ** 2)
        found = list(islice(extensions([u, v], around(u) & around(v)), budget))
        for members in groups(np.array([len(clique) for clique in found])):
            cliques = np.sort([found[member] for member in members], axis=1)
            nowhere, too_wide = misfits(cliques)
            if not (nowhere | too_wide).any():
                continue
            chosen = int((nowhere | too_wide).argmax())
            clique = cliques[chosen].tolist()
            labels = tuple(instance.labels[vertex] for vertex in clique)
            distances = tuple(bounds.row(row_of[pair] - 1) for pair in combinations(clique, 2))
            figures = [
                f"{shown(a)}-{shown(b)} {quoted(instance, low)}"
                + f" to {quoted(instance, high)}" * (high > low)
                for a, b, low, high in distances
            ]
            fault = (
                "fit in no dimension (their Gram matrix has a negative eigenvalue)"
                if nowhere[chosen]
                else f"need more than K = {dim} dimensions (their Gram matrix has rank above {dim})"
            )
            text = f"The distances among {listed(labels)} {fault}: {listed(figures, _PAIRS_SHOWN)}."
            return Certificate(kind="clique", vertices=labels, text=text, distances=distances)
    return None


def _misfits(low: Floats, high: Floats, dim: int) -> tuple[Mask, Mask]:
    """For stacked bounds on squared distances: which fit in no dimension, and which not in `dim`.

    Both hold for every matrix within the bounds. On vectors w that sum to 0, the Gram form is
    −wᵀDw / 2, and moving D by at most `play` changes it by at most |w|ᵀ play |w| / 2.
    """
    size = low.shape[1]
    middle = (low + high) / 2
    play = (high - low) / 2 + 1e-13 * size * high.max(axis=(1, 2), keepdims=True)
    basis = np.linalg.svd(np.ones((1, size)))[2][1:].T
    values, vectors = np.linalg.eigh(-0.5 * basis.T @ middle @ basis)
    weights = np.abs(basis @ vectors)
    change = 0.5 * weights.transpose(0, 2, 1) @ play @ weights
    nowhere = values[:, 0] + change[:, 0, 0] < 0
    if size <= dim + 1:
        return nowhere, np.zeros_like(nowhere)
    # The form stays positive on the top K + 1 eigenvectors, so its rank stays above K.
    top = slice(-dim - 1, None)
    margin = values[:, top, None] * np.eye(dim + 1) - change[:, top, top]
    return nowhere, np.linalg.eigvalsh(margin)[:, 0] > 0


def decide_on_line(
    result: Result, margin: float, deadline: Deadline
) -> tuple[Floats | None, Certificate | None]:
    """Refute one of the blocks that the fit leaves violated, or else try to realize the whole."""
    instance = result.instance
    deadline = Deadline(deadline.remaining / 2 if np.isfinite(deadline.remaining) else _SECONDS)
    # One extra vertex joined to every anchor puts all paths between anchors in one block.
    anchors = instance.anchor_indices
    hub = np.column_stack([anchors, np.full(len(anchors), instance.n)])
    block = block_of_edges(instance.n + 1, np.vstack([instance.edges, hub]))[: instance.m]
    violated = np.abs(result.residuals) > result.tolerance
    for rows in sorted((rows for rows in groups(block) if violated[rows].any()), key=len):
        part = _restricted(instance, rows)
        answer = _solved(part, margin, deadline)
        if answer is not None and answer.status == "infeasible":
            ends = ([part.labels[end] for end in edge] for edge in part.edges.tolist())
            bounds = zip(ends, part.lower.tolist(), part.upper.tolist(), strict=True)
            return None, Certificate(
                kind="exact",
                vertices=part.labels,
                text=(
                    f"No choice of directions puts the {part.m:,} distances among "
                    f"{listed(part.labels)} on one line: the exact K = 1 model has no solution."
                ),
                distances=tuple((u, v, lower, upper) for (u, v), lower, upper in bounds),
            )
    answer = _solved(instance, result.tolerance, deadline)
    if answer is not None and answer.status == "realized":
        return answer.x, None
    return None, None


def _solved(instance: Instance, tolerance: float, deadline: Deadline) -> Result | None:
    from dgcycle.formulations import by_name

    if instance.m > _MOST_EDGES or not (seconds := deadline.remaining):
        return None
    problem = Problem(instance=instance, tolerance=tolerance)
    try:
        strategy = Multistart(by_name("cycle-l1"), init="random", starts=1)
        return run(strategy, problem, seed=0, time_limit=seconds)
    except SolverError:
        return None


def _restricted(instance: Instance, rows: Ints) -> Instance:
    vertices, ends = np.unique(instance.edges[rows], return_inverse=True)
    labels = [instance.labels[vertex] for vertex in vertices]
    known = dict(
        zip(
            (instance.labels[at] for at in instance.anchor_indices),
            instance.anchor_positions,
            strict=True,
        )
    )
    return Instance(
        ends.reshape(-1, 2),
        lower=instance.lower[rows],
        upper=instance.upper[rows],
        dim=1,
        labels=labels,
        anchors={label: known[label] for label in labels if label in known},
    )
