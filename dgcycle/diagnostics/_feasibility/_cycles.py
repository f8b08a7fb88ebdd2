"""Cycles in which one edge is longer than all the others together."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dgcycle._util._arguments import is_dense
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import shown
from dgcycle.diagnostics._feasibility._certificate import (
    Bounds,
    Certificate,
    anchor_pairs,
    bounds_of,
    proof_tolerance,
    quoted,
)
from dgcycle.graph._arrays import adjacency, groups, mask_of, weighted
from dgcycle.instance import Instance
from dgcycle.solvers import Deadline

_TABLE = 2_000_000  # path lengths held at a time
_CELL = 1500  # vertices searched from together, on their own patch of the graph
_STEPS_SHOWN = 24


_SUSPECTS, _FEW_SUSPECTS = 16, 4  # each costs one search for shortest paths
_MANY_EDGES, _SEARCH_ALL_UP_TO = 30_000, 100_000  # edges


def clashing_readings(instance: Instance, tolerance: float) -> Certificate | None:
    """The shortest cycle: two readings of one pair. The edge that they became hides it."""
    clash = instance._clash
    if clash is None or not clash.exceeds(tolerance):
        return None
    u, v = (instance.labels[end] for end in instance.edges[clash.edge])
    return Certificate(
        kind="cycle",
        vertices=(u, v),
        text=(
            f"The readings of {shown(u)} and {shown(v)} contradict each other: they must be at "
            f"least {quoted(instance, clash.at_least)} apart, and at most "
            f"{quoted(instance, clash.at_most)}."
        ),
        distances=((u, v, 0.0, clash.at_most), (u, v, clash.at_least, np.inf)),
    )


def violated_cycle(instance: Instance, tolerance: float, deadline: Deadline) -> Certificate | None:
    """Find a violated cycle, of any length, whenever there is one and time remains."""
    if certificate := clashing_readings(instance, tolerance):
        return certificate
    # A shortcut between two anchors helps only if it is shorter than the edge that it refutes.
    reach = float(instance.lower.max(initial=0.0))
    close = KDTree(instance.anchor_positions).query_pairs(reach, output_type="ndarray")
    bounds = bounds_of(instance, tolerance, anchor_pairs=close)
    paths = Paths(bounds)
    if certificate := paths.refute(np.arange(len(bounds.edges)), deadline):
        return certificate
    pair = _anchors_too_far_apart(instance, paths.graph, tolerance, deadline)
    if pair is None:
        return None
    bounds = bounds_of(instance, tolerance, anchor_pairs=pair)
    return Paths(bounds).refute(np.array([instance.m]), Deadline())


class Paths:
    """Shortest paths under the upper bounds, each stretched by the tolerance."""

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds
        self.rows = bounds.tightest_uppers()
        pattern = adjacency(bounds.instance.n, bounds.edges[self.rows])
        self.graph = weighted(pattern, bounds.most[self.rows])

    def refute(self, rows: Ints, deadline: Deadline) -> Certificate | None:
        """A cycle whose long edge is among `rows`: a triangle if possible, and a glaring one."""
        least = self.bounds.least
        rows = rows[least[rows] > 0]
        gaps = np.zeros(len(rows))
        for batch, lengths in self._path_lengths(self.bounds.edges[rows], least[rows]):
            gaps[batch] = least[rows[batch]] - lengths
            if deadline.expired:
                break
        found = np.flatnonzero(gaps > 0)
        if not found.size:
            return None
        worst = rows[found[np.argsort(-gaps[found], kind="stable")[:200]]].tolist()
        for row in worst:
            if triangle := self._triangle(row, least[row]):
                return self._certificate(row, triangle)
        source, target = self.bounds.edges[worst[0]].tolist()
        before = dijkstra(self.graph, indices=target, return_predecessors=True)[1]
        path = [source]
        while path[-1] != target:
            path.append(int(before[path[-1]]))
        return self._certificate(worst[0], path)

    def _path_lengths(self, pairs: Ints, limits: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Batches of positions in `pairs`, with their path lengths (infinite past the limit)."""
        n = self.graph.shape[0]
        cell = np.zeros(n, dtype=int)
        if len(pairs) > _CELL and n > 4 * _CELL:
            centres = np.random.default_rng(0).choice(n, n // _CELL, replace=False)
            cell = dijkstra(self.graph, indices=centres, min_only=True, return_predecessors=True)[2]
        for members in groups(cell[pairs[:, 0]]):
            sources, source_of = np.unique(pairs[members, 0], return_inverse=True)
            graph, patch = self.graph, np.arange(n)
            if n * len(sources) > _TABLE:
                away = dijkstra(graph, indices=sources, min_only=True, limit=limits[members].max())
                away[pairs[members, 1]] = 0.0
                patch = np.flatnonzero(np.isfinite(away))
                graph = graph[patch][:, patch]
            step = max(1, _TABLE // len(patch))
            for chosen in groups(source_of // step):
                batch = members[chosen]
                begin = source_of[chosen[0]] // step * step
                starts = np.searchsorted(patch, sources[begin : begin + step])
                table = dijkstra(graph, indices=starts, limit=limits[batch].max())
                targets = np.searchsorted(patch, pairs[batch, 1])
                yield batch, table[source_of[chosen] - begin, targets]

    def _triangle(self, row: int, least: float) -> list[int] | None:
        u, v = self.bounds.edges[row].tolist()
        at_u, at_v = (slice(*self.graph.indptr[end : end + 2]) for end in (u, v))
        ends, lengths = self.graph.indices, self.graph.data
        shared, from_u, from_v = np.intersect1d(ends[at_u], ends[at_v], True, return_indices=True)
        detours = lengths[at_u][from_u] + lengths[at_v][from_v]
        if detours.min(initial=np.inf) >= least:
            return None
        return [u, int(shared[detours.argmin()]), v]

    def _certificate(self, row: int, path: list[int]) -> Certificate:
        bounds = self.bounds
        inside = self.rows[np.isin(bounds.edges[self.rows], path).all(axis=1)].tolist()
        row_of = {frozenset(bounds.edges[number].tolist()): number for number in inside}
        steps = [row_of[frozenset(step)] for step in pairwise(path)]
        labels = tuple(bounds.instance.labels[vertex] for vertex in path)

        def figure(number: int, values: Floats) -> str:
            return quoted(bounds.instance, values[number]) + (
                " (between anchors)" * (number >= bounds.given)
            )

        names = [shown(label) for label in labels]
        terms = [figure(step, bounds.upper) for step in steps]
        if len(steps) > _STEPS_SHOWN:
            names[_STEPS_SHOWN:-1] = ["..."]
            terms[_STEPS_SHOWN:] = [f"{len(steps) - _STEPS_SHOWN:,} more"]
        total = f" = {quoted(bounds.instance, bounds.upper[steps].sum())}" * (len(steps) > 1)
        return Certificate(
            kind="cycle",
            vertices=labels,
            text=(
                f"{names[0]} and {names[-1]} must be at least {figure(row, bounds.lower)} apart, "
                f"but the path {' - '.join(names)} is at most {' + '.join(terms)}{total} long."
            ),
            distances=tuple(bounds.row(number) for number in [*steps, row]),
        )


def _anchors_too_far_apart(
    instance: Instance, graph: csr_array, tolerance: float, deadline: Deadline
) -> Ints | None:
    anchors, points = instance.anchor_indices, instance.anchor_positions
    step = max(1, _TABLE // instance.n)
    for begin in range(0, len(anchors) - 1, step):
        apart = cdist(points[begin : begin + step], points) - tolerance
        table = dijkstra(graph, indices=anchors[begin : begin + step], limit=max(apart.max(), 0))
        gaps = apart * (1 - 1e-11) - table[:, anchors]
        if gaps.max() > 0:
            first, second = np.unravel_index(gaps.argmax(), gaps.shape)
            return np.array([[begin + first, second]])
        if deadline.expired:
            break
    return None


def quick_certificate(
    instance: Instance, residuals: Floats, tolerance: float
) -> Certificate | None:
    """Look for a violated cycle at the edges that a fit left shortest. It may miss one."""
    if certificate := clashing_readings(instance, tolerance):
        return certificate
    if np.abs(residuals).max(initial=0.0) <= tolerance:
        return None
    dense = is_dense(instance.n, instance.m)
    count = _FEW_SUSPECTS if dense or instance.m > _MANY_EDGES else _SUSPECTS
    suspects = np.argpartition(residuals, min(count, instance.m - 1))[:count]
    rows = np.arange(instance.m)
    if dense:  # triangles are everywhere, so longer cycles would add little
        ends = mask_of(instance.n, instance.edges[suspects])
        rows = np.flatnonzero(ends[instance.edges[:, 0]] | ends[instance.edges[:, 1]])
    elif instance.m > _SEARCH_ALL_UP_TO:
        near = mask_of(instance.n, instance.edges[suspects])
        near[instance.edges[near[instance.edges].any(axis=1)]] = True
        rows = np.flatnonzero(near[instance.edges].all(axis=1))
    few_anchors = len(instance.anchor_indices) <= _SUSPECTS
    pairs = anchor_pairs(instance, all_up_to=_SUSPECTS) if few_anchors else None
    tolerance = proof_tolerance(instance, tolerance)
    bounds = bounds_of(instance, tolerance, rows=rows, anchor_pairs=pairs)
    between_anchors = np.arange(bounds.given, len(bounds.edges))
    long_edges = np.append(np.searchsorted(rows, suspects), between_anchors)
    return Paths(bounds).refute(long_edges, Deadline())
