"""Damped Gauss-Newton steps (Levenberg; Marquardt), for a problem or its parts."""

from typing import NamedTuple

import numpy as np

from dgcycle._optimize._budget import Budget
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._term import reader_counts
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import distinct

# The first damping follows the errors, so that a precise fit gets full Newton steps at once.
# That of a whole graph has a ceiling, or its soft bends would hardly move.
_DAMPING_PER_ERROR, _MOST_FIRST_DAMPING = 0.1, 1e-3
_LEAST_DAMPING = 1e-12  # keeps rigid motions out of the steps
_HOPELESS_DAMPING = 1e6
# The damping falls when a step gains a good share of the prediction, and rises at a poor one.
_GOOD_SHARE, _POOR_SHARE, _DAMPING_FACTOR = 0.5, 0.1, 5.0
_SLOW_STEPS = 10  # without a gain, after which a part is done
_SLOW_AS_PREDICTED = 5  # what such a step counts for when the model saw nothing to gain either
_GAINS_TO_COME = 8  # an optimist's guess at all later gains, in units of the latest

_ROUNDS = (2, 3, 5, 10, 40)  # steps, after each of which the copies that are done leave the batch
_PRECISION = 1e-6


class Progress(NamedTuple):
    point: Point
    done: Mask  # for each part
    estimated_best_cost: Floats  # the least that each part may yet reach


def levenberg_marquardt(
    problem: LeastSquares,
    point: Point,
    budget: Budget,
    steps: int,
    precision: float,
    goal: float,
    *,
    incumbent: float = np.inf,
    part_of: Ints | None = None,
) -> Progress:
    """Take at most `steps`.

    `part_of` numbers the independent parts of a batch, for each unknown. Each is damped and judged
    by itself. With an `incumbent` value, give up once progress is too slow to get below it.
    """
    parts = _Parts(problem, part_of)
    values, errors = parts.values(point), parts.largest_errors(point)
    damping = np.clip(
        _DAMPING_PER_ERROR * errors,
        _LEAST_DAMPING,
        _MOST_FIRST_DAMPING if part_of is None else None,
    )
    done, slow, best = errors <= goal, np.zeros(parts.count), np.zeros(parts.count)
    for _ in range(steps if problem.free.any() or problem.parameters else 0):
        if done.all() or budget.expired:
            break
        budget.spend(problem.size * (problem.dim + 1), problem.factor_flops)
        if (solve := problem.normal_solver(point, damping[parts.of])) is None:
            damping *= _DAMPING_FACTOR**2
            continue
        step = solve(point.gradient)
        trial = problem.evaluate(point.unknowns - step)
        if trial.value > point.value:
            # Turning a stiff part stretches it to second order; one more solve undoes that.
            budget.spend(problem.size)
            trial = problem.evaluate(trial.unknowns - solve(trial.gradient))
        gains = values - parts.values(trial)
        predicted = parts.sums(step * point.gradient)
        if (gains > 0).all():
            point = trial
        elif (gains > 0).any():
            point = problem.evaluate(
                np.where((gains > 0)[parts.of], trial.unknowns, point.unknowns)
            )
        enough, values = precision * values, parts.values(point)
        slow = np.where(
            gains > enough, 0, slow + np.where(predicted > enough, 1, _SLOW_AS_PREDICTED)
        )
        damping[gains > _GOOD_SHARE * predicted] /= _DAMPING_FACTOR
        damping[~(gains > _POOR_SHARE * predicted)] *= _DAMPING_FACTOR
        damping = damping.clip(_LEAST_DAMPING, _HOPELESS_DAMPING)
        done |= (slow >= _SLOW_STEPS) | (damping >= _HOPELESS_DAMPING)
        done |= parts.largest_errors(point) <= goal
        best = values - _GAINS_TO_COME * np.maximum(gains, predicted)
        if best.sum() > incumbent:
            break
    return Progress(point, done, best)


class _Parts:
    def __init__(self, problem: LeastSquares, part_of: Ints | None) -> None:
        size = problem.free.size + problem.parameters
        self.of = np.zeros(size, dtype=np.intp) if part_of is None else part_of
        self.count = int(self.of.max()) + 1
        if self.count > 1:
            self._rows = [self.of[term.vertices[:, 0] * problem.dim] for term in problem.terms]

    def sums(self, per_unknown: Floats) -> Floats:
        if self.count == 1:
            return per_unknown.sum(keepdims=True)
        return np.bincount(self.of, per_unknown).astype(float, copy=False)

    def values(self, point: Point) -> Floats:
        if self.count == 1:
            return np.array([point.value])
        pairs = zip(self._rows, point.terms, strict=True)
        return np.sum([np.bincount(part, rows.costs, self.count) for part, rows in pairs], axis=0)

    def largest_errors(self, point: Point) -> Floats:
        if self.count == 1:
            return np.array([point.largest_error])
        errors = np.zeros(self.count)
        for part, rows in zip(self._rows, point.terms, strict=True):
            np.maximum.at(errors, part, np.abs(rows.measurement.residuals))
        return errors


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
        local = None if term.parameters is None else np.searchsorted(keys, own)
        some = term.take(rows, np.searchsorted(vertex_keys, own_ends), local)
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
