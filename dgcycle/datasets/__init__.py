"""Seeded generators of instances with known answers, and the paper's instances."""

from dgcycle.datasets._generators import (
    disk_graph,
    lavor_chain,
    partition_cycle,
    random_graph,
    shuffled,
)

__all__ = ["disk_graph", "lavor_chain", "partition_cycle", "random_graph", "shuffled"]
