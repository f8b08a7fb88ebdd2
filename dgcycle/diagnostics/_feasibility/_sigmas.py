"""What stated standard deviations allow each distance to be."""

import copy

import numpy as np

from dgcycle._readings import Readings
from dgcycle._results._error_bars import precisions_of
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._util._support import Floats
from dgcycle.instance import Instance


def allowances(instance: Instance) -> Floats:
    """The largest error that noise explains, for each edge."""
    return OUTLIER_DEVIATIONS / np.sqrt(precisions_of(instance))


def widened(instance: Instance) -> Instance:
    """The instance whose bounds take in those errors."""
    room, other = allowances(instance), copy.copy(instance)
    lower, upper = (instance.lower - room).clip(0), instance.upper + room
    other._set_edges(Readings(instance.edges, lower, upper, None))
    other._set(_clash=None)
    return other
