"""A result in its model, linearised: the rows, their weights, and the design matrix."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dgcycle._model._model import Model
from dgcycle._optimize._budget import Budget, Deadline
from dgcycle._optimize._problem import LeastSquares
from dgcycle._results._error_bars import rough_noise
from dgcycle._results._solution import Solution
from dgcycle._terms._losses import Loss
from dgcycle._terms._observed import Observed
from dgcycle._terms._term import Term
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask

VISIBLE = 1e-3  # of a typical length; two descents to one minimum end nearer than this
_DENSE_ENTRIES, _DENSE_UNKNOWNS = 20_000, 100  # up to these, SciPy's sparse checks cost the most


class Equations(NamedTuple):
    """The rows of all the terms, in the order of the model's blocks."""

    residuals: Floats
    weights: Floats  # in the fit
    precisions: Floats  # inverse variances under unit noise; 0 for a mere bound
    robust_shares: Floats  # of its weight, that a robust loss leaves to each
    wild: Mask  # the outliers, if any stated sigmas make them so too
    counts_for_sigma0: Mask  # as no outlier or interval does
    group: Ints


class Adjustment:
    """All is in the solver's units, and in the anchors' frame."""

    def __init__(
        self, result: Solution, model: Model | None = None, deadline: Deadline | None = None
    ) -> None:
        """Past the `deadline`, long work on it raises `OutOfTimeError`."""
        self.result, instance, self.deadline = result, result.instance, deadline or Deadline()
        self.model = model = model or result._new_model()
        self.parameters = np.append(
            result._calibration_in(model), model.user.inward(result.unknowns)
        )
        self.precisions = instance._precisions * (model.unit / model.noise_unit) ** 2
        x, anchors = result.x, result.x[instance.anchor_indices]
        self.rotation: Floats = np.eye(instance.dim)
        if not np.array_equal(anchors, instance.anchor_positions):  # `aligned` moved them
            self.rotation, shift = rigid_motion(instance.anchor_positions, anchors)
            x = (x - shift) @ self.rotation.T
        self.x = model.inward(x)

    def outward(self, vertices: Ints, positions: Floats) -> Floats:
        """In the result's units and frame."""
        leaps = (positions - self.x[vertices]) * self.model.length
        return self.result.x[vertices] + leaps @ self.rotation

    @cached_property
    def loss(self) -> Loss:
        result, model = self.result, self.model
        if not result.noise:
            return Loss()
        noises = np.full(len(model.variance_groups), result.noise)
        for block in model.blocks:
            if isinstance(block, Observed) and result._observed:
                noises[block.group] = result._observed.noises.get(block.source.name, result.noise)
        return Loss(result.loss, result.noise / model.noise_unit, tuple(noises[1:] / result.noise))

    @cached_property
    def read_once(self) -> Model:
        """The model in which the repeats of a pair count as one reading."""
        return self.model.reweighted([self.precisions])

    def with_precisions(self, precisions: Floats) -> Model:
        """The same, with all groups of rows weighted so that they have one noise."""
        model = self.read_once
        if len(model.variance_groups) == 1:
            return model
        weights = [precisions[rows] for _, rows in model.rows_by_block()]
        return model.reweighted([self.precisions, *weights[1:]])

    def budget(self) -> Budget:
        return Budget(0.0, np.random.default_rng(0), self.deadline)

    @cached_property
    def reweighted(self) -> Model:
        """The same with the weights that a robust loss leaves to the distances."""
        if not self.loss.robust:
            return self.read_once
        residuals = self.result.residuals / self.model.unit
        return self.model.reweighted([np.asarray(self.loss.costs(residuals, self.precisions)[1])])

    @cached_property
    def prior_noise(self) -> float:
        intervals = self.result.instance.has_intervals
        shown = rough_noise(self.result)[0] / self.model.noise_unit if intervals else 0.0
        return self.model.prior_noise(shown)

    @cached_property
    def linearised(self) -> tuple[Design, Equations]:
        model, network, result = self.model, self.model.network, self.result
        problem, m = model.pointwise(self.loss), network.m
        terms = [*model.blocks, *problem.terms[len(model.blocks) :]]
        measurements = [term.measure(self.x, self.parameters) for term in terms]
        precisions, weights = [term.row_weights for term in terms], []
        for term, own, (residuals, _) in zip(terms, precisions, measurements, strict=True):
            weights.append(np.asarray(self.loss.of(term).costs(residuals, own)[1]))
        shares = np.concatenate(weights) / np.concatenate(precisions)
        precisions[0] = self.precisions
        if not network.exact:  # an interval has a slope wherever in it the fit lies
            terms[0] = copy.copy(terms[0])
            terms[0].upper = terms[0].lower  # type: ignore[attr-defined]
            widths = np.where(network.bounded, network.upper - network.lower, np.inf)
            precisions[0] = 1 / (1 / self.precisions + (widths / (2 * self.prior_noise)) ** 2)
            weights = np.split(np.concatenate(precisions) * shares, [m])
        jacobians = [term.jacobian(each) for term, each in zip(terms, measurements, strict=True)]
        # A restraint that has a slope only while it is violated is a bound, and no measurement.
        measures: list[Any] = [np.ones(len(term.vertices), dtype=bool) for term in model.blocks]
        for term, each in list(zip(terms, measurements, strict=True))[len(measures) :]:
            measures.append(term.jacobian(each._replace(residuals=0 * each.residuals)).any(axis=1))
        counts = np.concatenate(measures)
        wild = np.zeros(len(counts), dtype=bool)
        wild[: model.rows] = result._wild_rows
        for_sigma0 = counts & ~wild
        for_sigma0[:m] &= network.lower == network.upper
        equations = Equations(
            np.concatenate([each.residuals for each in measurements]),
            np.concatenate(weights) * counts,
            np.concatenate(precisions) * counts,
            shares,
            wild,
            for_sigma0,
            np.repeat([term.group for term in terms], [len(some) for some in measures]),
        )
        design = Design(problem, self.x, jacobians, model.user.count)
        design.deadline = self.deadline
        design.dense &= model.paths is None
        return design, equations

    def other_terms_cost(self, vertices: Ints, positions: Floats, *, blocks: bool = True) -> float:
        """What a move adds to the restraints and, with `blocks`, to all but the distances."""
        model = self.model
        if model.plain and model.limits is None:
            return 0.0
        x = self.x.copy()
        x[vertices] = positions
        if np.abs(x - model.inside(x)).max() > VISIBLE:
            return np.inf
        terms = [*(model.blocks[1:] if blocks else ()), *self._restraints]
        costs = [
            self.loss.of(term).costs(term.measure(at, self.parameters).residuals, term.weights)[0]
            for term in terms
            for at in (x, self.x)
        ]
        return float(sum(map(np.sum, costs[::2])) - sum(map(np.sum, costs[1::2])))

    @cached_property
    def _restraints(self) -> list[Term]:
        return [] if self.model.restraints is None else self.model.restraints.terms()


class _NodeRows(NamedTuple):
    nodes: Ints  # (rows, arity)
    blocks: Floats  # (rows, arity, K)


class Design:
    """The nodes are the vertices, and then the parameters, each padded to K unknowns.

    Known coordinates and padding have columns of zeros. Rows run through the terms in order.
    """

    def __init__(
        self, problem: LeastSquares, x: Floats, jacobians: Sequence[Floats], followers: int
    ) -> None:
        """The last so many parameters are `followers`: they may change as the whole is moved."""
        self.n, self.dim, self.x, self.followers = problem.n, problem.dim, x, followers
        (n, dim), self._problem, self.deadline = x.shape, problem, Deadline()
        self.free = np.vstack([problem.free, np.tile(np.arange(dim) == 0, (problem.parameters, 1))])
        entries, unknowns = sum(map(len, jacobians)) * self.free.size, self.free.size
        self.dense = entries <= _DENSE_ENTRIES and unknowns <= _DENSE_UNKNOWNS
        self._terms = []
        for term, jacobian in zip(problem.terms, jacobians, strict=True):
            nodes = term.vertices
            split = nodes.shape[1] * dim
            blocks = jacobian[:, :split].reshape(*nodes.shape, dim)
            if term.parameters is not None:
                nodes = np.hstack([nodes, n + term.parameters])
                blocks = np.hstack([blocks, jacobian[:, split:, None] * np.eye(dim)[0]])
            self._terms.append(_NodeRows(nodes, blocks * self.free[nodes]))

    @property
    def positions(self) -> Floats:
        """For ordering. A parameter lies among the free vertices that it is read with."""
        return np.vstack([self.x, self._problem.at_parameters(self.x)])

    @cached_property
    def matrix(self) -> Any:
        """Sparse, unless it is `dense`."""
        parts = []
        if self.dense:
            for nodes, blocks in self._terms:
                parts.append(np.zeros((len(nodes), *self.free.shape)))
                np.add.at(parts[-1], (np.arange(len(nodes))[:, None], nodes), blocks)
            return np.vstack(parts).reshape(-1, self.free.size)
        for nodes, blocks in self._terms:
            columns = (nodes[:, :, None] * self.dim + np.arange(self.dim)).ravel()
            starts = np.arange(len(nodes) + 1) * nodes.shape[1] * self.dim
            shape = len(nodes), self.free.size
            parts.append(sparse.csr_array((blocks.ravel(), columns, starts), shape, copy=True))
        matrix = sparse.vstack(parts, format="csr")
        matrix.sum_duplicates()  # a row may name a vertex twice
        matrix.eliminate_zeros()
        return matrix

    def normal(self, weights: Floats) -> tuple[Any, Floats]:
        """S JᵀWJ S with a diagonal of about 1, and the diagonal S, which is 0 for what is known.

        A node's unknowns share one scale, so that no axis is special.
        """
        sums = ((self.matrix**2).T @ weights).reshape(self.free.shape).sum(axis=1)
        scales = (self.free / np.sqrt(np.where(sums > 0, sums, 1.0))[:, None]).ravel()
        if self.dense:
            rows = self.matrix * scales
            return (rows.T * weights) @ rows + np.diag(1.0 * (scales == 0)), scales
        rows = self.matrix.copy()
        rows.data *= np.sqrt(weights).repeat(np.diff(rows.indptr)) * scales[rows.indices]
        return (rows.T.tocsr() @ rows + sparse.diags_array(1.0 * (scales == 0))).tocsr(), scales

    @cached_property
    def links(self) -> Ints:
        """The pairs of movable nodes that a row reads together, with repeats."""
        pairs = [term.nodes[rows][:, ends] for term, _, rows, ends in self._couplings]
        return np.vstack([np.empty((0, 2), dtype=np.intp), *pairs])

    def row_variances(self, at_nodes: Floats, at_links: Floats) -> Floats:
        """The diagonal of J Q Jᵀ, from the blocks of Q at the nodes and at the `links`."""
        sums = [np.zeros(len(term.nodes)) for term in self._terms]
        for total, (nodes, blocks) in zip(sums, self._terms, strict=True):
            for end in range(nodes.shape[1]):
                total += _forms(blocks[:, end], at_nodes[nodes[:, end]], blocks[:, end])
        for term, number, rows, (first, second) in self._couplings:
            own, at_links = np.split(at_links, [len(rows)])
            sums[number][rows] += 2 * _forms(
                term.blocks[rows, first], own, term.blocks[rows, second]
            )
        return np.concatenate(sums)

    @cached_property
    def _couplings(self) -> list[tuple[_NodeRows, int, Ints, list[int]]]:
        moves = self.free.sum(axis=1) > 0
        return [
            (term, number, np.flatnonzero(moves[term.nodes[:, ends]].all(axis=1)), ends)
            for number, term in enumerate(self._terms)
            for ends in map(list, combinations(range(term.nodes.shape[1]), 2))
        ]


def _forms(left: Floats, matrices: Floats, right: Floats) -> Floats:
    return np.einsum("ri,rij,rj->r", left, matrices, right)
