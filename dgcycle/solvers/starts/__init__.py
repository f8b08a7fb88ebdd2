"""Sources of starting points."""

from dgcycle.solvers.starts._random import RandomStart

NAMED_STARTS = dict.fromkeys(("auto", "random", "buildup", "lifted"), RandomStart)
