"""A fold strains many edges in one place. Noise strains them everywhere, and a blunder one."""

import numpy as np

from dgcycle._terms._losses import noise_level
from dgcycle._util._arguments import is_table
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of
from dgcycle.instance import Instance

_STANDS_OUT = 4.5  # standard deviations; the longer edges of a noisy network pass 3 often
_OF_THE_WORST = 0.1  # in exact data, smaller errors are only the echo of a fold
_LEAST_EDGES, _MOST_OF_ALL = 10, 0.2
_LEAST_SHARE = 0.05  # of all the squared errors, which only a huge graph may fall short of
_MANY_EDGES = 60
_ONE_BLUNDER = 0.25  # of a seam's squared errors: least squares leaves a blunder more than this
_MOST_AT_ONE_VERTEX = 0.6  # of a seam's edges, or that vertex alone is at fault


def worst_seam(instance: Instance, residuals: Floats, tolerance: float) -> Ints | None:
    """The vertices of the most strained seam, the worst first. None if there is none."""
    if instance.m < _LEAST_EDGES / _MOST_OF_ALL or is_table(instance.n, instance.m):
        return None  # in a table every point is beside every other
    errors = np.abs(residuals) * np.sqrt(instance.weights)
    limit = max(_STANDS_OUT * noise_level(errors, None, 0), _OF_THE_WORST * errors.max())
    strained = np.flatnonzero((errors > limit) & (np.abs(residuals) > tolerance))
    if len(strained) < _LEAST_EDGES:
        return None
    edges, squares = instance.edges[strained], errors[strained] ** 2
    seam = component_of(instance.n, edges)[edges[:, 0]]
    inside = seam == np.bincount(seam, squares).argmax()
    edges, squares = edges[inside], squares[inside]
    if (
        not _LEAST_EDGES <= len(edges) <= _MOST_OF_ALL * instance.m
        or (squares.sum() < _LEAST_SHARE * (errors @ errors) and len(edges) < _MANY_EDGES)
        or squares.max() > _ONE_BLUNDER * squares.sum()
        or np.bincount(edges.ravel()).max() > _MOST_AT_ONE_VERTEX * len(edges)
    ):
        return None
    strain = np.bincount(edges.ravel(), squares.repeat(2))
    return np.argsort(-strain, kind="stable")[: np.count_nonzero(strain)]
