"""Approximate forces for dynamics, which needs thousands of them and little precision.

Edges, contacts and the pairs of summed distances share one pass in single precision. Between two
listings, only those that were near their bounds at the last one are looked at.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from dgcycle._model._network import Network
from dgcycle._terms._chirality import Torsions, Volumes
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._terms._summed_distance import SummedDistances
from dgcycle._terms._term import CYCLIC, cross
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import incidence

# A torsion turns without bound as three points come into line, which in a lifted layout they often
# do. This is added to the squared areas that its derivatives divide by.
_SOFTENING = 0.05
_STEEPEST_ANGLE = 0.7  # the error past which a row pulls no harder


_NONE = np.empty(0)
_SKIN = 0.4  # in typical lengths: how near its bound a pair must be to be listed
_LEAST_SHARE = 0.01  # of a sum; a pair that adds less is not listed
_LEAST_SQUARE = 1e-4  # keeps the sixth power of a length within single precision
_LEAST_SUM = 1e-30  # and that of a long one from vanishing
_STEEPEST = 1.0  # the error past which a summed distance pulls no harder
_WEIGHT_RANGE = 0.3, 2.0  # about the median of a kind, so that one step size suits all rows


class AngularForces:
    """For single-precision points with four coordinates, of which it reads three."""

    def __init__(self, n: int, volumes: Volumes | None, torsions: Torsions | None) -> None:
        none = np.empty((0, 4), dtype=np.intp), np.empty(0), np.empty(0)
        volumes, torsions = volumes or Volumes(*none), torsions or Torsions(*none, none[1])
        corners = np.vstack([volumes.vertices, torsions.vertices]).T
        slots = 4 * corners + CYCLIC[:, None, None]
        ends = np.column_stack([slots[:, 1:].ravel(), slots[:, :-1].ravel()])
        self._gather = incidence(4 * n, ends).astype(np.float32)
        self._scatter = self._gather[: 9 * corners.shape[1]].T.tocsr()
        self._volumes = len(volumes.vertices)
        self._centre = torsions.centre.astype(np.float32)
        self._period = torsions.period.astype(np.float32)
        self._lower = np.append(volumes.lower, -torsions.slack).astype(np.float32)
        self._upper = np.append(volumes.upper, torsions.slack).astype(np.float32)

    def __call__(self, x: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradient of half the cost, and each row's error and pull. Volumes come first."""
        bonds, split = (self._gather @ x.ravel()).reshape(5, 3, -1), self._volumes
        # The derivatives of the determinant, by each bond.
        slopes = cross(bonds.take([1, 2, 0], axis=1), bonds.take([2, 0, 1], axis=1))
        values = (bonds[:3, 0] * slopes[:, 0]).sum(axis=0)
        normals, arms = slopes[:, ::-2, split:].copy(), bonds[:3, :, split:]
        along = (arms * arms[:, 1:2]).sum(axis=0)
        axis = np.sqrt(along[1])
        turns = np.arctan2(axis * values[split:], (normals[:, 0] * normals[:, 1]).sum(axis=0))
        turns -= self._centre
        values[split:] = turns - self._period * np.rint(turns / self._period)
        normals *= axis / ((normals * normals).sum(axis=0) + _SOFTENING)
        slopes[:, ::2, split:] = normals
        slopes[:, 1, split:] = (normals * along[::2]).sum(axis=1) / (-_SOFTENING - along[1])
        errors = values - np.minimum(np.maximum(values, self._lower), self._upper)
        pulls = np.minimum(np.maximum(errors, -_STEEPEST_ANGLE), _STEEPEST_ANGLE) * weights
        slopes *= pulls
        return (self._scatter @ slopes.ravel()).reshape(x.shape), errors, pulls


class Stiffness(NamedTuple):
    """The weight of a typical row of each kind, where a summed distance has 1."""

    edges: float
    volumes: float
    torsions: float
    wells: float  # of what has several minima: periodic torsions, and alternatives
    overlaps: float
    squeeze: float  # of the extra dimension
    reach: float  # the share of its upper bound that a summed distance is held within


class Forces:
    def __init__(self, network: Network, restraints: RestraintTerms) -> None:
        self._network, self._spheres = network, restraints.spheres
        self._edge_weights = _evened(network.weights, network.m)
        self.load = np.bincount(network.edges.ravel(), self._edge_weights.repeat(2), network.n)
        terms: dict[type, Any] = {type(term): term for term in restraints.fixed}
        self._evened = {kind: _evened(t.weights, len(t.vertices)) for kind, t in terms.items()}
        self._sums: SummedDistances | None = terms.pop(SummedDistances, None)
        self._angular, self._repeats = None, np.empty(0, dtype=bool)
        if Torsions in terms:
            self._repeats = ~np.isclose(terms[Torsions].period, 2 * np.pi)
        if network.dim == 3 and terms.keys() & {Volumes, Torsions}:
            self._angular = AngularForces(
                network.n, terms.pop(Volumes, None), terms.pop(Torsions, None)
            )
        self._others = terms

    def relist(self, x: Floats, stiffness: Stiffness, small_spheres: bool) -> None:
        network, self._stiffness = self._network, stiffness
        plain = [
            (network.edges, network.lower, network.upper, self._edge_weights * stiffness.edges)
        ]
        for spheres in self._spheres if stiffness.overlaps else ():
            smallest = 0.0 if small_spheres else min(spheres.radii.mean(), spheres.radii.max())
            pairs, least = spheres.near(x, _SKIN, smallest)
            ones = np.ones(len(least))
            plain.append((pairs, least, np.inf * ones, stiffness.overlaps * ones))
        pairs, *columns = map(np.concatenate, zip(*plain, strict=True))
        self._plain = len(pairs)
        if self._sums is not None:
            summed, self._row_of, *more = _near_their_bounds(
                self._sums, self._evened[SummedDistances], stiffness.reach, x
            )
            pairs = np.vstack([pairs, summed])
            columns = [np.concatenate(both) for both in zip(columns, more, strict=True)]
        self._lower, self._upper, self._weights = (each.astype(np.float32) for each in columns)
        self._ends = pairs.T.copy()
        starts = np.arange(0, pairs.size + 1, 2, dtype=np.int32)
        entries = np.zeros(pairs.size, np.float32), pairs.ravel().astype(np.int32), starts
        self._scatter = csc_array(entries, shape=(network.n, len(pairs)))
        torsions = np.where(self._repeats, stiffness.wells, stiffness.torsions)
        self._angular_weights = np.append(
            stiffness.volumes * self._evened.get(Volumes, _NONE),
            torsions * self._evened.get(Torsions, _NONE),
        ).astype(np.float32)

    def _of_lengths(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        plain = self._plain
        vectors = x.take(self._ends[0], axis=0)
        vectors -= x.take(self._ends[1], axis=0)
        squares = (vectors * vectors).dot(np.ones(x.shape[1], np.float32))
        squares += _LEAST_SQUARE
        lengths = np.sqrt(squares[:plain])
        if plain < len(squares):
            inverse = 1 / squares[plain:]
            powers = inverse * inverse * inverse
            sums = np.bincount(self._row_of, powers).astype(np.float32) + _LEAST_SUM
            lengths = np.concatenate([lengths, sums ** np.float32(-1 / 6)])
        errors = lengths - np.minimum(np.maximum(lengths, self._lower), self._upper)
        pulls = errors * self._weights
        np.minimum(pulls[plain:], _STEEPEST, out=pulls[plain:])
        tensions = self._scatter.data[::2]
        np.divide(pulls[:plain], lengths[:plain], out=tensions[:plain])
        if plain < len(squares):
            factors = pulls[plain:] * lengths[plain:] / sums
            tensions[plain:] = factors.take(self._row_of) * powers * inverse
        np.negative(tensions, out=self._scatter.data[1::2])
        return self._scatter @ vectors, errors, pulls

    def __call__(self, x: Floats) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        """The gradient of half the cost, and for some sets of rows their errors and pulls."""
        gradient, errors, pulls = self._of_lengths(x)
        rows = [(errors, pulls), (x[:, -1], self._stiffness.squeeze * x[:, -1])]
        gradient[:, -1] += rows[1][1]
        if self._angular is not None:
            more, errors, pulls = self._angular(x, self._angular_weights)
            gradient += more
            rows.append((errors, pulls))
        for kind, term in self._others.items():
            factor = self._stiffness.volumes if kind is Volumes else self._stiffness.wells
            measurement = term.measure(x, _NONE)
            pulls = measurement.residuals.clip(-_STEEPEST, _STEEPEST) * factor * self._evened[kind]
            gradient += term.gradient(measurement, pulls, x, _NONE).reshape(x.shape)
            rows.append((measurement.residuals, pulls))
        return gradient, rows


def _near_their_bounds(
    term: SummedDistances, weights: Floats, reach: float, x: Floats
) -> tuple[Ints, Ints, *tuple[Floats, ...]]:
    """The pairs that matter in such rows and the row of each, then the rows' bounds and weights."""
    _, inverse, sums, lengths = term.measure(x, _NONE).details
    upper = np.maximum(reach * term.upper, term.lower)
    near = (lengths > upper - _SKIN) | (lengths < term.lower)
    shares = np.minimum(_LEAST_SHARE, 0.5 / np.bincount(term.row_of))  # so that every row keeps one
    kept = inverse * inverse * inverse > np.where(near, shares * sums, np.inf).take(term.row_of)
    row_of = (near.cumsum() - 1).take(term.row_of[kept])
    pairs = term.pairs.compress(kept, axis=0)
    return pairs, row_of, term.lower[near], upper[near], weights[near]


def _evened(weights: Floats | None, rows: int) -> Floats:
    if weights is None or not rows:
        return np.ones(rows)
    return (weights / np.median(weights)).clip(*_WEIGHT_RANGE)
