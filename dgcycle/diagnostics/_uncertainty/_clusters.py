"""Groups of movable vertices, at every scale, that are tied more closely inside than out."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Ints, Mask
from dgcycle.graph._arrays import component_of
from dgcycle.solvers._network import Network

_MOST_ROUNDS = 80  # geometric graphs end in about 50; a hub takes in one neighbour a round


def merges(
    network: Network, rng: np.random.Generator, jitter: float
) -> Iterator[tuple[Ints, Mask]]:
    """Each vertex's cluster, and which clusters are new, round by round.

    Two clusters merge when each is the other's closest, by the edges between them over the product
    of their degrees: the Paris algorithm. So what is loosely attached is merged last. The `jitter`
    in the edges' strengths breaks ties, and makes one tree differ from the next.
    """
    inner = network.edges[network.movable[network.edges].all(axis=1)]
    strengths = np.exp(jitter * rng.normal(size=len(inner)))
    links = csr_array((strengths, tuple(inner.T)), shape=(network.n, network.n))
    links, cluster, volumes = links + links.T, np.arange(network.n), network.degree.astype(float)
    for _ in range(_MOST_ROUNDS):
        if not links.nnz:
            return
        own, sizes = np.arange(len(volumes)), np.diff(links.indptr)
        rows, closeness = own.repeat(sizes), links.data / volumes[links.indices]
        tops = np.maximum.reduceat(closeness, links.indptr[:-1][sizes > 0])
        chosen, closest = closeness == tops.repeat(sizes[sizes > 0]), own.copy()
        closest[rows[chosen]] = links.indices[chosen]
        leader = np.where(closest[closest] == own, np.minimum(own, closest), own)
        merged = (np.cumsum(leader == own) - 1)[leader]
        cluster, volumes = merged[cluster], np.bincount(merged, volumes).astype(float, copy=False)
        yield cluster, np.bincount(merged) > 1
        first, second = merged[rows], merged[links.indices]
        apart, shape = first != second, (len(volumes), len(volumes))
        links = csr_array((links.data[apart], (first[apart], second[apart])), shape=shape)
    cluster = component_of(network.n, inner).astype(np.intp)
    yield cluster, np.bincount(cluster) > 1
