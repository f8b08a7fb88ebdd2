"""Volumes and torsions in space, in one pass: both follow from the three bonds of four points."""

import numpy as np

from dgcycle._terms._interval import CYCLIC, cross
from dgcycle._terms._torsion import Torsions
from dgcycle._terms._volume import Volumes
from dgcycle._util._support import Floats
from dgcycle.graph._adjacency import incidence

# A torsion turns without bound as three points come into line, which in a lifted layout they often
# do. This is added to the squared areas that its derivatives divide by.
_SOFTENING = 0.05
_STEEPEST = 0.7  # the error past which a row pulls no harder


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
        pulls = np.minimum(np.maximum(errors, -_STEEPEST), _STEEPEST) * weights
        slopes *= pulls
        return (self._scatter @ slopes.ravel()).reshape(x.shape), errors, pulls
