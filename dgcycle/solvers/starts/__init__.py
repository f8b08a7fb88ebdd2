"""Sources of starting points. Users choose one by name, or write their own."""

from dgcycle.solvers._protocols import Start
from dgcycle.solvers.starts._auto import AUTOMATIC, ConstructedStart, RandomStart

__all__: list[str] = []

NAMED_STARTS: dict[str, Start] = {
    "auto": AUTOMATIC,
    "random": RandomStart(),
    "buildup": ConstructedStart(buildup=True, adaptive=False),
    "lifted": ConstructedStart(buildup=False, adaptive=False),
}
