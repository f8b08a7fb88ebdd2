"""Sources of starting points. Users choose one by name, or write their own."""

from dgcycle.solvers._protocols import Problem, Start
from dgcycle.solvers.starts._annealing._schedule import RestrainedStart
from dgcycle.solvers.starts._auto import ConstructedStart
from dgcycle.solvers.starts._random import RandomStart
from dgcycle.solvers.starts._ranging import RangingStart

__all__: list[str] = []

NAMED_STARTS: dict[str, Start] = {
    "auto": ConstructedStart(buildup=True, adaptive=True),
    "random": RandomStart(),
    "buildup": ConstructedStart(buildup=True, adaptive=False),
    "lifted": ConstructedStart(buildup=False, adaptive=False),
}


def start_for(problem: Problem, init: str | Start) -> Start:
    if problem._beyond_lengths and isinstance(init, str) and init != "random":
        return RangingStart(NAMED_STARTS[init])
    if init == "auto" and problem.instance.restraints:
        return RestrainedStart()
    return NAMED_STARTS[init] if isinstance(init, str) else init
