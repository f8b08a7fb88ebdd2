"""An elimination order by nested dissection (George, 1973), with cuts along coordinate axes."""

from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import distinct, link_matrix

_LEAF = 48  # nodes; on smaller blocks Python costs more than the arithmetic saved
_HUB = 2  # an end with this many times the other's cut edges goes in the separator, on either side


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
        load = np.bincount(np.append(low, high), minlength=len(cell))
        side[np.where(load[high] > _HUB * load[low], high, low)] = -1
        inside = (one == other) & (one >= 0)
        first, second, active = first[inside], second[inside], active[side[active] >= 0]
        cell[active] = 2 * cell[active] + side[active]
    return cell
