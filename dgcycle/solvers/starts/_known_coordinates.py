"""Layouts for points of which some coordinates are known, or that lie in a box."""

from dataclasses import replace

import numpy as np

from dgcycle._model._network import Network
from dgcycle._util._geometry import rigid_motion, row_norms
from dgcycle._util._support import Floats, Mask

_LEAST_LEVEL = 0.1  # of a reading: noise can make it shorter than the rise between its ends
_TURNS, _TURN_STEPS = 8, 30
_GUIDES = 300  # vertices that steer a turn


def plan_of(network: Network, given: Floats) -> tuple[Network, Mask]:
    """The network along the axes that are not known of every vertex, and those axes."""
    known = np.isfinite(given.sum(axis=0))
    if not known.any() or known.all():
        return network, np.ones(network.dim, dtype=bool)
    rises = row_norms(np.subtract(*given[:, known][network.edges.T]))

    def level(lengths: Floats) -> Floats:
        return np.sqrt(np.maximum(lengths**2 - rises**2, (_LEAST_LEVEL * lengths) ** 2))

    lower = level(network.lower.clip(0))
    upper = lower if network.exact else level(network.upper.clip(0))
    return replace(network, dim=int((~known).sum()), lower=lower, upper=upper), ~known


def turned_into_place(x: Floats, given: Floats, limits: Floats, rng: np.random.Generator) -> Floats:
    """Move a layout rigidly, or mirror it, to where it best meets what is known and the limits."""
    stated = ~np.isnan(given)
    bound = (stated | np.isfinite(limits).any(axis=0)).any(axis=1)
    if not bound.any():
        return x
    guides = np.argsort(-(stated.sum(axis=1) + bound + rng.random(len(x))))
    guides = guides[: min(_GUIDES, bound.sum())]
    points, stated, given, limits = x[guides], stated[guides], given[guides], limits[:, guides]

    def nearest(moved: Floats) -> Floats:
        return np.where(stated, given, moved.clip(*limits))

    turns = []
    for turn in range(_TURNS):
        rotation = np.linalg.qr(rng.normal(size=(x.shape[1],) * 2))[0]
        rotation[:, 0] *= (-1) ** turn
        moved = (points - points.mean(axis=0)) @ rotation if turn else points
        for _ in range(_TURN_STEPS):
            rotation, shift = rigid_motion(points, nearest(moved))
            moved = points @ rotation + shift
        turns.append((float(((moved - nearest(moved)) ** 2).sum()), turn, rotation, shift))
    *_, rotation, shift = min(turns)
    return x @ rotation + shift
