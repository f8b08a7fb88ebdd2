"""Option values that the command line lists without importing anything heavy."""

FORMULATIONS = (
    "edge",
    "cycle",
    "eulerian",
    "edge-abs",
    "cycle-abs",
    "eulerian-abs",
    "push-pull",
    "edge-unconstrained",
    "eulerian-unlinked",
    "cycle-l1",
    "cycle-linf",
)
BASES = ("short", "fundamental", "swapped", "minimum")
INITS = ("auto", "random", "buildup", "lifted")
REGIONS = ("cube", "c", "ring", "corridors")
LOSSES = ("squared", "huber", "cauchy", "nlos")
OFFSET_OWNERS = ("source", "target", "vertex")
