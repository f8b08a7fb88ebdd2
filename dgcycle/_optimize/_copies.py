"""Many small refits at once: copies of parts of one problem, each with the rest held still."""

from typing import NamedTuple

import numpy as np

from dgcycle._optimize._budget import Budget
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._problem import LeastSquares
from dgcycle._terms._term import reader_counts
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import distinct

_ROUNDS = (2, 3, 5, 10, 40)  # steps, after each of which the copies that are done leave the batch
_PRECISION = 1e-6


class Refits(NamedTuple):
    """The first axis is the start."""

    x: Floats  # of each member
    costs: Floats  # of each copy
    parameters: Floats  # of each of the `keys`
    keys: Ints  # a copy's number times the problem's count of parameters, plus one of those


def refitted_copies(
    problem: LeastSquares,
    x: Floats,
    parameters: Floats,
    members: Ints,
    copy_of: Ints,
    starts: Floats,
    budget: Budget,
    *,
    without: Ints | None = None,
    race: bool = False,
) -> Refits:
    """Fit each copy from each of a stack of `starts`, which give the positions of its `members`.

    A copy has the rows that read its members, but for the one that `without` names, counted over
    all terms. A parameter moves with it if no other row reads that. In a `race`, a start is
    dropped once it can no longer beat its copy's best.
    """
    tries, count = len(starts), int(copy_of.max()) + 1
    members, at = np.tile(members, tries), starts.reshape(-1, problem.dim).copy()
    copy_of = (copy_of + count * np.arange(tries)[:, None]).ravel()
    without = np.tile(np.full(count, -1) if without is None else without, tries)
    costs, going = np.zeros(tries * count), np.ones(tries * count, dtype=bool)
    keys = values = None
    for steps in _ROUNDS:
        chosen = np.flatnonzero(going[copy_of])
        union = _union(problem, members[chosen], copy_of[chosen], without)
        if keys is None or values is None:
            keys, values = union.keys, parameters[union.keys % max(problem.parameters, 1)]
        own, points = np.searchsorted(keys, union.keys), x[union.vertices]
        points[union.members] = at[chosen]
        part_of = (going.cumsum() - 1)[union.copy_of]
        point, done, estimated_best_cost = levenberg_marquardt(
            union.problem,
            union.problem.at(points, values[own]),
            budget,
            steps,
            _PRECISION,
            budget.goal,
            part_of=part_of,
        )
        at[chosen], values[own], costs[going] = point.x[union.members], point.parameters, 0.0
        for term, rows in zip(union.problem.terms, point.terms, strict=True):
            costs += np.bincount(
                union.copy_of[term.vertices[:, 0] * x.shape[1]], rows.costs, len(costs)
            )
        if race:
            least = np.tile(costs.reshape(tries, -1).min(axis=0), tries)[going]
            done |= (costs[going] > least) & (estimated_best_cost > least)
        going[going] = ~done
        if not going.any() or budget.expired:
            break
    assert keys is not None
    assert values is not None
    fitted = at.reshape(starts.shape), costs.reshape(tries, -1), values.reshape(tries, -1)
    return Refits(*fitted, keys[: len(keys) // tries])


class _Union(NamedTuple):
    problem: LeastSquares
    vertices: Ints  # that its own stand for
    members: Ints  # as its own vertices
    keys: Ints  # of its parameters, as in `Refits`
    copy_of: Ints  # each of its unknowns


def _union(problem: LeastSquares, members: Ints, copy_of: Ints, without: Ints) -> _Union:
    n, width = np.int64(problem.n), np.int64(max(problem.parameters, 1))
    chosen, ends, read = [], [], []
    for term in problem.terms:
        owner, rows = term.rows_at(members)
        size = np.int64(max(len(term.vertices), 1))
        copies, rows = np.divmod(distinct(copy_of[owner] * size + rows), size)
        chosen.append((copies, rows))
        ends.append(copies[:, None] * n + term.vertices[rows])
        columns = term.vertices[:, :0] if term.parameters is None else term.parameters
        read.append(copies[:, None] * width + columns[rows])
    member_keys = copy_of * n + members
    vertex_keys = distinct(np.concatenate([member_keys, *(some.ravel() for some in ends)]))
    keys, readers = np.unique(np.concatenate([some.ravel() for some in read]), return_counts=True)
    terms, first = [], 0
    for term, (copies, rows), own_ends, own in zip(problem.terms, chosen, ends, read, strict=True):
        columns = None if term.parameters is None else np.searchsorted(keys, own)
        some = term.take(rows, np.searchsorted(vertex_keys, own_ends), columns)
        terms.append(some.reweighted(some.row_weights * (first + rows != without[copies])))
        first += len(term.vertices)
    copies, vertices = np.divmod(vertex_keys, n)
    local = np.searchsorted(vertex_keys, member_keys)
    free = np.zeros((len(vertices), problem.dim), dtype=bool)
    free[local] = problem.free[members]
    union = LeastSquares(
        terms,
        free,
        loss=problem.loss,
        parameters=readers == reader_counts(problem.terms, problem.parameters)[keys % width],
        limits=None if problem.limits is None else problem.limits[:, vertices],
    )
    return _Union(
        union, vertices, local, keys, np.append(copies.repeat(problem.dim), keys // width)
    )
