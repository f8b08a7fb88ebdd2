"""Seeded generators of instances with known answers, and the paper's instances."""

from dgcycle.datasets._generators import (
    disk_graph,
    flattened_table,
    laman_graph,
    lavor_chain,
    partition_cycle,
    random_graph,
    regular_graph,
    shuffled,
    thinned_contacts,
    torus_graph,
)
from dgcycle.datasets._paper import PAPER_NAMES, load_paper

__all__ = [
    "PAPER_NAMES",
    "disk_graph",
    "flattened_table",
    "laman_graph",
    "lavor_chain",
    "load_paper",
    "partition_cycle",
    "random_graph",
    "regular_graph",
    "shuffled",
    "thinned_contacts",
    "torus_graph",
]
