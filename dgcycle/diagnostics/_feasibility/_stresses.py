"""Weights on the edges that rule out every dimension at once.

If the Laplacian Ω of weights s is positive semidefinite, then Σ s‖xᵢ − xⱼ‖² = tr(XᵀΩX) is at least
0 for any points X. So bounds that keep that sum below 0 hold for no points. Finding such weights is
the dual of a semidefinite program in the Gram matrix, which is small near the distance at fault.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.sparse import csr_array

from dgcycle._util._support import Floats, Ints, one_blas_thread
from dgcycle._util._wording import figure, listed, shown
from dgcycle.diagnostics._feasibility._certificate import (
    Bounds,
    Certificate,
    anchor_pairs,
    bounds_of,
)
from dgcycle.graph._arrays import adjacency, incidence, mask_of, neighbours
from dgcycle.instance import Instance
from dgcycle.solvers import Deadline

# The vertices of a neighbourhood, and round how many of the worst edges one of that size is tried.
# A fit may be at its worst where it is folded, and not where the data is wrong.
_ROUNDS = ((15, 6), (30, 6), (60, 4), (120, 2))
# A step costs the cube of the edges. A graph with no locality needs all of its own, and gets more.
_MOST_EDGES, _MOST_WHOLE_EDGES, _MOST_WHOLE_VERTICES = 1200, 3000, 400
_SUSPECTS = 100
_MOST_STEPS, _TO_THE_BOUNDARY, _LEAST_CENTRING = 50, 0.9, 0.1
_NO_SLACK = 1e-8  # of a typical squared length: bounds that need less hold, but for rounding
_STRONG = 0.1  # of the best margin that any weights can have, which is enough
_ROUNDING = 1e-12  # relatively, in the least eigenvalue and in the sum


def refuting_stress(
    instance: Instance, residuals: Floats, tolerance: float, deadline: Deadline
) -> Certificate | None:
    """Search ever larger neighbourhoods of the edges that a fit gets most wrong."""
    bounds = bounds_of(instance, tolerance, anchor_pairs=anchor_pairs(instance, all_up_to=30))
    least, most = ((side / instance.scale) ** 2 for side in (bounds.least, bounds.most))
    says_something = (least > 0) | np.isfinite(most)
    suspects = np.argsort(-np.abs(residuals), kind="stable")[:_SUSPECTS]
    with one_blas_thread():
        for vertices, whole in _neighbourhoods(bounds, suspects, deadline):
            rows = np.flatnonzero(
                mask_of(instance.n, vertices)[bounds.edges].all(axis=1) & says_something
            )
            if not len(vertices) <= len(rows) <= (_MOST_WHOLE_EDGES if whole else _MOST_EDGES):
                continue
            ends = np.searchsorted(vertices, bounds.edges[rows])
            weights = _Search(len(vertices), ends, least[rows], most[rows]).weights(deadline)
            if weights is not None:
                return _certificate(bounds, vertices, rows, weights, suspects)
    return None


def _neighbourhoods(
    bounds: Bounds, suspects: Ints, deadline: Deadline
) -> Iterator[tuple[Ints, bool]]:
    """Sorted vertices that upper bounds join, and whether they are all that can be reached."""
    graph = adjacency(bounds.instance.n, bounds.edges[bounds.tightest_uppers()])
    tried: set[bytes] = set()
    for size, count in (*_ROUNDS, (_MOST_WHOLE_VERTICES + 1, 1)):
        covered = np.zeros(bounds.instance.n, dtype=bool)
        for edge in suspects:
            if not count or deadline.expired:
                break
            if covered[ends := bounds.edges[edge]].all():
                continue
            members, whole = _grown(graph, ends, size)
            covered[members[: size // 3]], count = True, count - 1
            vertices = np.sort(members)
            if vertices.tobytes() not in tried and len(vertices) <= _MOST_WHOLE_VERTICES:
                tried.add(vertices.tobytes())
                yield vertices, whole


def _grown(graph: csr_array, ends: Ints, size: int) -> tuple[Ints, bool]:
    """From an edge, by the vertex with the most edges to those before; of equals, the first met."""
    links, members = np.zeros(graph.shape[0]), list[int]()
    links[ends] = 2 * size, size * bool(graph[ends[0], ends[1]])
    while len(members) < size and links[vertex := int(links.argmax())] > 0:
        links[neighbours(graph, np.array([vertex]))[1]] += 1 - len(members) / size**2
        links[vertex] = -np.inf
        members.append(vertex)
    return np.array(members), bool(links.max() <= 0)


class _Search:
    """Minimise the slack τ by which the squared lengths of a Gram matrix X pass their limits.

    The multipliers w of those limits are the weights. This is the primal-dual interior-point method
    of Helmberg, Rendl, Vanderbei and Wolkowicz. Every iterate has a definite Laplacian, so
    the first whose sum is negative is a proof. Vertex 0 is the origin.
    """

    def __init__(self, n: int, edges: Ints, least: Floats, most: Floats) -> None:
        self._incidence, self._least, self._most = incidence(n, edges)[:, 1:], least, most
        self._dense = self._incidence.toarray()
        above, below = np.flatnonzero(np.isfinite(most)), np.flatnonzero(least > 0)
        self._edge, self._limits = np.append(above, below), np.append(most[above], -least[below])
        self._signs = np.append(np.ones(len(above)), -np.ones(len(below)))
        # The upper bounds join all vertices, so with light lower ones the Laplacian is definite.
        self._gram = np.linalg.inv(self._laplacian(np.isfinite(most).astype(float)))
        squares = self._squares(self._gram)
        self._w = np.where(self._signs > 0, 1.0, 1 / (3 + 3 * squares[np.isinf(most)].sum()))
        self._w /= self._w.sum()
        self._slack = 2 * max(squares.max(), least.max())
        self._room = self._limits + self._slack - self._signs * squares[self._edge]

    def weights(self, deadline: Deadline) -> Floats | None:
        """Scaled to at most 1, and checked."""
        centring = 0.5
        for _ in range(_MOST_STEPS):
            margin = -self._terms(self._by_edge(self._signs * self._w)).sum()
            if margin > _STRONG * self._slack or self._slack < _NO_SLACK or deadline.expired:
                break
            try:
                centring = max(_LEAST_CENTRING, 1 - self._step(centring))
            except np.linalg.LinAlgError:  # rounding has caught up with the path
                break
        weights = self._by_edge(self._signs * self._w)
        weights /= np.abs(weights).max()
        if not (terms := self._terms(weights)).sum() < -_ROUNDING * np.abs(terms).sum():
            return None
        values = np.linalg.eigvalsh(self._laplacian(weights))
        return weights if values[0] > _ROUNDING * values[-1] else None

    def _terms(self, weights: Floats) -> Floats:
        """The most that the bounds allow for each weighted squared length."""
        return weights * np.where(weights > 0, self._most, self._least)

    def _by_edge(self, values: Floats) -> Floats:
        return np.bincount(self._edge, values, len(self._least)).astype(float, copy=False)

    def _laplacian(self, weights: Floats) -> Floats:
        return self._incidence.T @ (weights[:, None] * self._dense)

    def _squares(self, gram: Floats) -> Floats:
        return np.einsum("ev,ev->e", self._incidence @ gram, self._dense)

    def _step(self, centring: float) -> float:
        """Return the shorter of the primal and dual lengths."""
        b, gram, w, room, signs = self._incidence, self._gram, self._w, self._room, self._signs
        laplacian = self._laplacian(self._by_edge(signs * w))
        inverse = linalg.cho_solve(linalg.cho_factor(laplacian), np.eye(len(gram)))
        mu = centring * (np.vdot(gram, laplacian) + w @ room) / (len(gram) + len(w))
        # The changes of the weights solve one system, for the step at a fixed τ and for its change.
        ratios, pushes = w / room, mu / room - w
        give, tilt, push = (
            1 / self._by_edge(ratios),
            self._by_edge(signs * ratios),
            self._by_edge(signs * pushes),
        )
        matrix = b @ (b @ gram).T
        matrix *= b @ (b @ inverse).T
        matrix[np.diag_indices_from(matrix)] += give
        right = np.column_stack([self._squares(mu * inverse - gram) + give * push, -give * tilt])
        fixed, per_slack = linalg.cho_solve(linalg.cho_factor(matrix.T, overwrite_a=True), right).T
        stretch, stretch_per_slack = give * (fixed - push), give * (per_slack + tilt)
        d_slack = (pushes.sum() + tilt @ stretch) / (ratios.sum() - tilt @ stretch_per_slack)
        d_w = pushes - ratios * (
            d_slack - signs * (stretch + d_slack * stretch_per_slack)[self._edge]
        )
        d_laplacian = self._laplacian(self._by_edge(signs * d_w))
        d_gram = mu * inverse - gram - gram @ d_laplacian @ inverse
        d_gram = (d_gram + d_gram.T) / 2
        d_room = d_slack - signs * self._squares(d_gram)[self._edge]
        primal, dual = (
            _length(gram, d_gram, d_room / room),
            _length(laplacian, d_laplacian, d_w / w),
        )
        self._gram, self._room = gram + primal * d_gram, room + primal * d_room
        self._slack, self._w = self._slack + primal * d_slack, w + dual * d_w
        return min(primal, dual)


def _length(matrix: Floats, change: Floats, growths: Floats) -> float:
    """Of a step, up to 1, that keeps a matrix definite and some numbers positive."""
    least = linalg.eigh(change, matrix, eigvals_only=True, subset_by_index=[0, 0])[0]
    return _TO_THE_BOUNDARY / max(_TO_THE_BOUNDARY, -least, -growths.min())


def _certificate(
    bounds: Bounds, vertices: Ints, rows: Ints, weights: Floats, suspects: Ints
) -> Certificate:
    labels = tuple(bounds.instance.labels[vertex] for vertex in vertices)
    most = weights @ np.where(weights > 0, bounds.most[rows], bounds.least[rows]) ** 2
    text = (
        f"The {len(rows):,} distances among {listed(labels)} fit in no dimension: with the "
        f"certificate's weights their squares add up to at most {figure(most)}, and those of any "
        "points to at least 0 (the weights' Laplacian is positive semidefinite)."
    )
    # The weights spread over all the edges that hold the wrong one, so they do not single it out.
    for worst in suspects[np.isin(suspects, rows)][:1]:
        u, v, *_ = bounds.row(worst)
        text += f" Of these the best fit misses {shown(u)}-{shown(v)} the most."
    return Certificate(
        kind="stress",
        vertices=labels,
        text=text,
        distances=tuple(map(bounds.row, rows)),
        weights=tuple(weights.tolist()),
    )
