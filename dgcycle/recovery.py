"""From edge vectors y back to points x."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dgcycle._util._arguments import as_numbers, positive_number
from dgcycle._util._libraries import linear_program
from dgcycle._util._support import Floats
from dgcycle.errors import InputError, SolverError
from dgcycle.graph import incidence_matrix
from dgcycle.graph._forest import centred, spanning_forest
from dgcycle.instance import Instance

__all__ = ["Recovery", "recover", "recover_with_report"]

# A mismatch below this share of the largest entry of y is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Recovery:
    """Points, and how far the edge vectors were from belonging to any."""

    x: Floats
    mismatch: Floats
    """The (m, K) array y − Bx."""
    consistent: bool
    """Whether y sums to zero round every cycle, and agrees with the anchors, up to rounding."""

    @property
    def inconsistency(self) -> float:
        """The sum of the absolute mismatches: the value of the ℓ1 program."""
        return float(np.abs(self.mismatch).sum())


def recover(instance: Instance, y: ArrayLike) -> Floats:
    """The (n, K) points whose differences are closest to `y`, in the ℓ1 sense.

    Row e of the (m, K) array `y` stands for ``x[i] - x[j]``, where ``i, j = instance.edges[e]``.
    Anchors keep their positions, and a component without one is centred on the origin.

    Examples
    --------
    >>> path = Instance.from_edges([("a", "b", 1), ("b", "c", 4)], dim=1)
    >>> recover(path, [[-1.0], [-4.0]]).ravel()
    array([-2., -1.,  3.])
    """
    return recover_with_report(instance, y).x


def recover_with_report(
    instance: Instance, y: ArrayLike, *, time_limit: float | None = None
) -> Recovery:
    """As :func:`recover`, and also say how inconsistent `y` was.

    A coordinate that is not done within `time_limit` seconds follows `y` along a spanning
    tree, and `inconsistency` is then only an upper bound.

    Examples
    --------
    >>> triangle = Instance([[0, 1], [1, 2], [2, 0]], [1.0, 1.0, 1.0], dim=1)
    >>> round(recover_with_report(triangle, [[1.0], [1.0], [-1.0]]).inconsistency, 9)
    1.0
    """
    vectors = as_numbers("y", y, (instance.m, instance.dim))
    if not np.isfinite(vectors).all():
        row = int(np.isfinite(vectors).all(axis=1).argmin())
        raise InputError(f"y must be finite, and row {row} is {vectors[row].tolist()}")
    end = math.inf
    if time_limit is not None:
        end = time.monotonic() + positive_number("the time limit", time_limit, zero_allowed=True)

    anchors = instance.anchor_indices
    forest = spanning_forest(instance.n, instance.edges, preferred=anchors)
    held = forest.depth == 0
    anchored = np.isin(forest.component, forest.component[anchors])
    # Each tree is worked on with its root at the origin, so far-off anchors cost no digits.
    known = np.zeros((instance.n, instance.dim))
    known[anchors] = instance.anchor_positions
    root_position = np.zeros_like(known)
    root_position[forest.component[held]] = known[held]
    shift = root_position[forest.component]
    x = forest.positions(vectors)
    x[anchors] = (known - shift)[anchors]
    held[anchors] = True

    incidence = incidence_matrix(instance)
    mismatch = vectors - incidence @ x
    rounding = _ROUNDING * np.abs(vectors).max(initial=0.0) + 4 * np.spacing(np.abs(known).max())
    inconsistent = np.flatnonzero(np.abs(mismatch).max(axis=0, initial=0.0) > rounding)
    for k in inconsistent:
        if not held.all() and (seconds := end - time.monotonic()) > 0:
            x[~held, k] += _l1_fit(incidence[:, ~held], mismatch[:, k], seconds)
    mismatch = vectors - incidence @ x
    x = np.where(anchored[:, None], x + shift, centred(x, forest.component))
    x[anchors] = instance.anchor_positions
    return Recovery(x, mismatch, consistent=not len(inconsistent))


def _l1_fit(incidence: Any, target: Floats, seconds: float) -> Floats:
    """Minimise ‖Bx − target‖₁ through its dual, a circulation, which is many times faster."""
    size = np.abs(target).max()
    capacity, balance = np.ones(len(target)), np.zeros(incidence.shape[1])
    highs = linear_program(-target / size, incidence.T, (-capacity, capacity), (balance, balance))
    highs.setOptionValue("solver", "ipm")
    highs.setOptionValue("time_limit", seconds)
    highs.run()
    status = highs.getModelStatus()
    if status.name == "kTimeLimit":
        return balance
    if status.name != "kOptimal":
        raise SolverError(f"HiGHS did not recover x: {highs.modelStatusToString(status)}")
    return -size * np.array(highs.getSolution().row_dual)
