"""An elimination order by nested dissection (George, 1973), with cuts along coordinate axes."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import distinct, link_matrix, mask_of

_LEAF = 64  # nodes; on smaller blocks Python costs more than the arithmetic saved


class Front(NamedTuple):
    """The nodes from `begin` to `end` are eliminated together. All are given by their rank."""

    begin: int
    end: int
    nodes: Ints  # those, and then the later ones that their elimination touches
    parent: int  # the position of a later front; −1 for the last

    @property
    def boundary(self) -> Ints:
        return self.nodes[self.end - self.begin :]


class Dissection(NamedTuple):
    rank: Ints  # of each node in the order
    fronts: list[Front]


def dissect(positions: Floats, links: Ints) -> Dissection:
    """Any positions give a valid order. Those that keep linked nodes close give a sparse one."""
    cell = _cells(positions, links)
    order = np.argsort(-cell, kind="stable")
    rank = np.argsort(order)
    ends = rank[links]
    later = link_matrix(len(rank), ends.min(axis=1), ends.max(axis=1))
    last = int(cell.max())
    stops = np.cumsum(np.bincount(last - cell, minlength=last)).tolist()
    inherited: list[list[Ints]] = [[] for _ in range(last + 1)]
    fronts = []
    for number, begin, end in zip(range(last, 0, -1), [0, *stops], stops, strict=False):
        linked = later.indices[later.indptr[begin] : later.indptr[end]]
        nodes = distinct(np.concatenate([np.arange(begin, end), linked, *inherited[number]]))
        fronts.append(Front(begin, end, nodes, last - number // 2 if number > 1 else -1))
        inherited[number // 2].append(fronts[-1].boundary)
    return Dissection(rank, fronts)


def _cells(positions: Floats, links: Ints) -> Ints:
    """Each node's place in a binary tree, in which cell c separates the cells 2c and 2c + 1."""
    cell, active = np.ones(len(positions), dtype=np.intp), np.arange(len(positions))
    first, second = links.T
    while len(active := active[np.bincount(cell[active])[cell[active]] > _LEAF]):
        own, points = cell[active], positions[active]
        sizes = np.bincount(own)
        spreads = [
            np.bincount(own, axis**2) * sizes - np.bincount(own, axis) ** 2 for axis in points.T
        ]
        along = points[np.arange(len(own)), np.argmax(spreads, axis=0)[own]]
        place = np.empty_like(own)
        place[np.lexsort((along, own))] = np.arange(len(own))
        side = np.full(len(cell), -1, dtype=np.int8)
        side[active] = place >= (sizes.cumsum() - sizes // 2)[own]
        one, other = side[first], side[second]
        cut = one + other == 1
        low = np.where(one[cut] == 0, first[cut], second[cut])
        high = first[cut] + second[cut] - low
        side[_least_cover(len(cell), low, high)] = -1
        inside = (one == other) & (one >= 0)
        first, second, active = first[inside], second[inside], active[side[active] >= 0]
        cell[active] = 2 * cell[active] + side[active]
    return cell


def _least_cover(n: int, low: Ints, high: Ints) -> Ints:
    """The fewest ends that touch every edge from `low` to `high`, by König's theorem."""
    partner = maximum_bipartite_matching(link_matrix(n, low, high), perm_type="column")
    matched, single = np.flatnonzero(partner >= 0), low[partner[low] < 0]
    # Alternating paths, from one more node that leads to every unmatched low end.
    tails = np.concatenate([low, partner[matched], np.full(len(single), n)])
    paths = link_matrix(n + 1, tails, np.concatenate([high, matched, single]))
    reached = mask_of(n + 1, breadth_first_order(paths, n, return_predecessors=False))
    return np.where(reached[low], high, low)
