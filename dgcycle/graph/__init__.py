"""The graph theory behind the formulations: incidence, cycles, circuits and blocks."""

from dgcycle.graph._bases import cycle_basis, incidence_matrix
from dgcycle.graph._euler import Circuit, eulerian_circuits
from dgcycle.graph._forest import Part, one_decomposition

__all__ = [
    "Circuit",
    "Part",
    "cycle_basis",
    "eulerian_circuits",
    "incidence_matrix",
    "one_decomposition",
]
