"""Families of instances whose true points are known."""

from collections.abc import Callable, Sequence
from itertools import combinations
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dgcycle._data._readings import Readings
from dgcycle._util._arguments import (
    as_numbers,
    check_size,
    checked_dim,
    one_of,
    positive_number,
    random_generator,
    whole_number,
)
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints, Mask, Seed
from dgcycle._util._wording import REGIONS
from dgcycle.errors import InputError
from dgcycle.instance import Instance

# Lavor's model of a carbon chain, in ångströms and radians.
_BOND_LENGTH = 1.526
_BOND_ANGLE = 1.91


_HOLDS: dict[str, Callable[[Floats, Floats], Mask]] = {
    "c": lambda x, y: (x < 0.25) | (np.abs(y - 0.5) > 0.25),
    "ring": lambda x, y: np.abs(np.hypot(x - 0.5, y - 0.5) - 0.42) < 0.08,
    "corridors": lambda x, y: (2.3 * x % 1 < 0.3) | (2.3 * y % 1 < 0.3),  # three each way
}


def disk_graph(
    n: int,
    *,
    dim: int = 2,
    mean_degree: float = 12,
    region: str = "cube",
    noise: float = 0.0,
    outliers: float = 0.0,
    anchors: int = 0,
    digits: int | None = None,
    seed: Seed = None,
) -> tuple[Instance, Floats]:
    """Uniform points in a cube, one per unit volume, joined when they are close.

    Parameters
    ----------
    n, dim : int
        The number of points and their dimension.
    mean_degree : float
        The radius is the one that gives this mean degree, boundary included.
    region : {"cube", "c", "ring", "corridors"}
        The part of the cube that holds the points, as seen along the first two axes. Shortest
        paths are far from straight in the last three.
    noise : float
        The standard deviation of Gaussian noise, relative to each distance.
    outliers : float
        The share of distances made too long, by 0.25 to 1.25 times the median distance.
    anchors : int
        How many vertices, chosen at random, keep their true positions as anchors.
    digits : int, optional
        Round the distances to this many significant digits.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    instance : Instance
    points : (n, K) array
        The true points, which are also ``instance.reference``.

    Examples
    --------
    >>> disk_graph(100, mean_degree=10, seed=0)[0]
    Instance('disk', n=100, m=500, dim=2)
    """
    rng = random_generator(seed)
    points, m = _uniform_points(n, dim, mean_degree, rng)
    if one_of("region", region, REGIONS) != "cube":
        points = points_in(region, len(points), points.shape[1], rng)
    tree = KDTree(points)
    sample = points[: min(n, 2000)]
    rank = min(n, int(mean_degree) + 2)
    radius = float(np.median(tree.query(sample, [rank])[0])) or 1.0
    while len(pairs := tree.query_pairs(radius, output_type="ndarray")) < m:
        radius *= 1.2 ** (1 / dim)
    if len(pairs) > m:
        pairs = pairs[np.argpartition(edge_lengths(points, pairs), m)[:m]]
    return _measured("disk", points, pairs, rng, noise, outliers, anchors, digits)


def random_graph(
    n: int,
    *,
    dim: int = 3,
    mean_degree: float = 12,
    noise: float = 0.0,
    outliers: float = 0.0,
    anchors: int = 0,
    digits: int | None = None,
    seed: Seed = None,
) -> tuple[Instance, Floats]:
    """Uniform points in a cube, with edges drawn uniformly from all pairs, near or far.

    The parameters and the return value are those of :func:`disk_graph`.
    """
    rng = random_generator(seed)
    points, m = _uniform_points(n, dim, mean_degree, rng)
    numbers = rng.choice(n * (n - 1) // 2, m, replace=False)
    vertices = np.arange(n, dtype=np.int64)
    pairs_before = vertices * (vertices - 1) // 2
    second = np.searchsorted(pairs_before, numbers, side="right") - 1
    pairs = np.column_stack([numbers - pairs_before[second], second])
    return _measured("random", points, pairs, rng, noise, outliers, anchors, digits)


def regular_graph(
    n: int,
    *,
    dim: int = 2,
    degree: int | None = None,
    noise: float = 0.0,
    outliers: float = 0.0,
    anchors: int = 0,
    digits: int | None = None,
    seed: Seed = None,
) -> tuple[Instance, Floats]:
    """Uniform points in a cube, each joined to `degree` others at random, near or far.

    The default degree, 2K + 1, is the least that leaves edges to spare at every vertex. The other
    parameters and the return value are those of :func:`disk_graph`.

    Examples
    --------
    >>> regular_graph(100, seed=0)[0]
    Instance('regular', n=100, m=250, dim=2)
    """
    import networkx

    rng = random_generator(seed)
    degree = 2 * checked_dim(dim) + 1 if degree is None else whole_number("the degree", degree)
    points, _ = _uniform_points(n, dim, degree, rng)
    if degree >= n or n * degree % 2:
        raise InputError(
            f"no graph of {n} vertices has the degree {degree} everywhere: the degree must be "
            "less than their number, and one of the two must be even"
        )
    # networkx pairs the ends at random, which seldom works out for more than half of all pairs.
    sparser = min(degree, n - 1 - degree)
    graph = networkx.random_regular_graph(int(sparser), int(n), int(rng.integers(2**32)))
    graph = graph if sparser == degree else networkx.complement(graph)
    pairs = np.sort(np.array(graph.edges), axis=1)
    return _measured("regular", points, pairs, rng, noise, outliers, anchors, digits)


def torus_graph(
    side: int,
    *,
    dim: int = 2,
    diagonals: bool = False,
    noise: float = 0.0,
    outliers: float = 0.0,
    anchors: int = 0,
    digits: int | None = None,
    seed: Seed = None,
) -> tuple[Instance, Floats]:
    """Uniform points in a cube, joined as the nodes of a K-dimensional grid that wraps round.

    The grid has `side` nodes along each axis, and says nothing about where the points lie. Its
    degree of 2K is barely enough for rigidity. `diagonals` add one edge across each cell. The other
    parameters and the return value are those of :func:`disk_graph`.

    Examples
    --------
    >>> torus_graph(10, seed=0)[0]
    Instance('torus', n=100, m=200, dim=2)
    """
    side = whole_number("the side N", side, least=3)
    rng, dim = random_generator(seed), checked_dim(dim)
    check_size(side**dim, side**dim * (dim + 1), dim)
    points, _ = _uniform_points(side**dim, dim, 2 * dim, rng)
    grid, axes = np.arange(len(points)).reshape((side,) * dim), tuple(range(dim))
    steps = [(axis,) for axis in axes] + [axes] * bool(diagonals and dim > 1)
    pairs = np.vstack([np.column_stack([grid.flat, np.roll(grid, 1, s).flat]) for s in steps])
    return _measured("torus", points, np.sort(pairs), rng, noise, outliers, anchors, digits)


def laman_graph(
    n: int,
    *,
    dim: int = 2,
    noise: float = 0.0,
    outliers: float = 0.0,
    anchors: int = 0,
    digits: int | None = None,
    seed: Seed = None,
) -> tuple[Instance, Floats]:
    """Uniform points in a cube, with a random graph that is rigid and has no edge to spare.

    It grows by Henneberg's two steps, which are equally likely: a vertex joins K others, or takes
    the place of an edge and joins its ends and K − 1 others. It has many realizations. The
    parameters and the return value are those of :func:`disk_graph`.

    Examples
    --------
    >>> laman_graph(100, seed=0)[0]
    Instance('laman', n=100, m=197, dim=2)
    """
    rng = random_generator(seed)
    points, _ = _uniform_points(n, dim, 2 * checked_dim(dim), rng)
    pairs = list(combinations(range(min(n, dim + 1)), 2))
    for vertex in range(dim + 1, n):
        ends: tuple[int, ...] = ()
        if rng.random() < 0.5:
            split = rng.integers(len(pairs))
            ends, pairs[split] = pairs[split], pairs[-1]
            pairs.pop()
        drawn = rng.choice(vertex, dim + 1, replace=False).tolist()
        joined = list(dict.fromkeys([*ends, *drawn]))[: dim + bool(ends)]
        pairs += [(other, vertex) for other in joined]
    edges = np.array(pairs, dtype=np.intp).reshape(-1, 2)
    return _measured("laman", points, edges, rng, noise, outliers, anchors, digits)


def lavor_chain(
    n: int,
    *,
    cutoff: float = 4.0,
    noise: float = 0.0,
    outliers: float = 0.0,
    anchors: int = 0,
    digits: int | None = None,
    seed: Seed = None,
) -> tuple[Instance, Floats]:
    """A protein-like chain in 3D, after Lavor: fixed bonds and angles, and random torsions.

    Torsions lie within 15° of 60°, 180° or 300°. Each atom is joined to the three before it,
    and to every atom within `cutoff` ångströms. The other parameters and the return value are
    those of :func:`disk_graph`.
    """
    rng = random_generator(seed)
    n = whole_number("n", n)
    check_size(n, 3 * n, 3)
    torsions = np.radians(rng.choice([60, 180, 300], n) + rng.uniform(-15, 15, n))
    cos, sin = np.cos(np.pi - _BOND_ANGLE), np.sin(np.pi - _BOND_ANGLE)
    bend = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    frame, bonds = np.eye(3), np.empty((n, 3))
    for atom, (cos, sin) in enumerate(zip(np.cos(torsions), np.sin(torsions), strict=True)):
        frame = frame @ np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]) @ bend
        bonds[atom] = frame[:, 0]
    points = _BOND_LENGTH * np.cumsum(bonds, axis=0)
    contacts = Instance.from_points(points, cutoff).edges
    along = [np.column_stack([np.arange(n - gap), np.arange(gap, n)]) for gap in (1, 2, 3)]
    pairs = np.vstack([*along, contacts[contacts[:, 1] - contacts[:, 0] > 3]])
    return _measured("lavor", points, pairs, rng, noise, outliers, anchors, digits)


def thinned_contacts(
    points: ArrayLike,
    *,
    cutoff: float = 6.0,
    share: float = 0.3,
    noise: float = 0.2,
    seed: Seed = None,
) -> tuple[Instance, Floats]:
    """A random `share` of the pairs of (n, K) `points` within `cutoff`, with relative `noise`.

    On the atoms of a protein, the defaults are Leung and Toh's test. The return value is that of
    :func:`disk_graph`.
    """
    if positive_number("share", share) > 1:
        raise InputError(f"share is a share of the pairs, from 0 to 1; got {share}")
    rng, pairs = random_generator(seed), Instance.from_points(points, cutoff).edges
    kept = pairs[rng.random(len(pairs)) < share]
    return _measured("contacts", as_numbers("points", points, None), kept, rng, noise, 0, 0, None)


def flattened_table(
    n: int, *, dim: int = 2, true_dim: int = 6, seed: Seed = None
) -> tuple[Instance, Floats]:
    """All the distances among Gaussian points in `true_dim` dimensions, to be drawn in `dim`.

    Returns the instance, and the (n, `true_dim`) points.
    """
    n, true_dim = whole_number("n", n), checked_dim(true_dim)
    check_size(n, n * (n - 1) // 2, true_dim)
    points = random_generator(seed).standard_normal((n, true_dim))
    pairs = np.column_stack(np.triu_indices(n, 1))
    lengths = edge_lengths(points, pairs)
    return Instance(pairs, lengths, dim=dim, labels=range(n), name="table"), points


def partition_cycle(
    numbers: int | Sequence[int], *, seed: Seed = None
) -> tuple[Instance, Floats | None]:
    """Saxe's cycle in K = 1, realizable exactly when its lengths split into two equal sums.

    Parameters
    ----------
    numbers : sequence of int, or int
        The edge lengths, at least three. One integer asks for that many random lengths
        that do split.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    instance : Instance
    points : (n, 1) array or None
        A realization, or None when there is none.

    Examples
    --------
    >>> partition_cycle([1, 2, 4])[1] is None
    True
    """
    points: Floats | None
    if isinstance(numbers, Integral | int):
        rng = random_generator(seed)
        count = whole_number("the number of lengths", numbers, least=3)
        check_size(count, count, 1)
        # Steps between distinct stops on a line always close up.
        stops = rng.choice(max(100, 2 * count), count, replace=False)
        lengths = np.abs(np.roll(stops, -1) - stops).tolist()
        points = stops.astype(float)[:, None]
    else:
        lengths = [whole_number("each length", number) for number in numbers]
        if len(lengths) < 3:
            raise InputError(f"a cycle needs at least 3 lengths; got {len(lengths)}")
        points = _closed_walk(lengths)
    ring = np.arange(len(lengths))
    edges = np.column_stack([ring, np.roll(ring, -1)])
    return Instance(edges, lengths, dim=1, reference=points, name="partition"), points


def shuffled(instance: Instance, *, seed: Seed = None) -> Instance:
    """The same problem with its vertices, its edges and each edge's ends in random order."""
    rng = random_generator(seed)
    order, rows = rng.permutation(instance.n), rng.permutation(instance.m)
    renumbered = np.argsort(order)
    edges = renumbered[instance.edges[rows]]
    as_read = Readings(
        edges.copy(), instance.lower[rows], instance.upper[rows], instance.weights[rows]
    )
    backwards = rng.random(instance.m) < 0.5
    edges[backwards] = edges[backwards, ::-1]
    vertices = order.tolist()
    other = (
        Instance(
            edges,
            lower=instance.lower[rows],
            upper=instance.upper[rows],
            dim=instance.dim,
            labels=[instance.labels[vertex] for vertex in vertices],
            weights=None if (instance.weights == 1).all() else instance.weights[rows],
            anchors=instance.anchors,
            reference=None if instance.reference is None else instance.reference[order],
            attributes={
                key: [column[v] for v in vertices] for key, column in instance.attributes.items()
            },
            name=instance.name,
            signed=True,
        )
        .with_restraints(instance.restraints)
        .with_observations(instance.observations)
    )
    if instance._as_read is not None:
        as_read = instance._as_read._replace(edges=renumbered[instance._as_read.edges])
    is_known = instance._directed or instance._as_read is not None
    other._set(_directed=False, _as_read=as_read if is_known else None)  # for an offset per end
    if other._anchor_sigmas is not None:
        other._set(_has_sigmas=instance._has_sigmas)
    box = instance._placement.box
    return other if box is None else other._with_box(box.T)


def _uniform_points(
    n: int, dim: int, mean_degree: float, rng: np.random.Generator
) -> tuple[Floats, int]:
    n, dim = whole_number("n", n), checked_dim(dim)
    m = min(round(n * positive_number("the mean degree", mean_degree) / 2), n * (n - 1) // 2)
    check_size(n, m, dim)
    return rng.uniform(0, n ** (1 / dim), (n, dim)), m


def _measured(
    name: str,
    points: Floats,
    pairs: Ints,
    rng: np.random.Generator,
    noise: float,
    outliers: float,
    anchors: int,
    digits: int | None,
) -> tuple[Instance, Floats]:
    n, dim = points.shape
    if whole_number("anchors", anchors, least=0) > n:
        raise InputError(f"there are {anchors} anchors but only {n} points")
    if positive_number("outliers", outliers, zero_allowed=True) > 1:
        raise InputError(f"outliers is a share of the edges, from 0 to 1; got {outliers}")
    pairs = np.column_stack(np.divmod(np.sort(pairs[:, 0] * np.int64(n) + pairs[:, 1]), n))
    distances = edge_lengths(points, pairs)
    if positive_number("noise", noise, zero_allowed=True):
        distances = np.abs(distances * (1 + noise * rng.standard_normal(len(pairs))))
    if count := round(outliers * len(pairs)):
        wrong = rng.choice(len(pairs), count, replace=False)
        distances[wrong] += np.median(distances) * rng.uniform(0.25, 1.25, count)
    if digits is not None:
        exponent = np.floor(np.log10(np.where(distances > 0, distances, 1)))
        factor = 10.0 ** (min(whole_number("digits", digits), 17) - 1 - exponent)
        distances = np.round(distances * factor) / factor
    known = {int(vertex): points[vertex] for vertex in np.sort(rng.choice(n, anchors, False))}
    instance = Instance(
        pairs, distances, dim=dim, labels=range(n), anchors=known, reference=points, name=name
    )
    return instance, points


def _closed_walk(lengths: list[int]) -> Floats | None:
    """Solve Partition by dynamic programming, on the bits of one integer per prefix."""
    total = sum(lengths)
    if total * len(lengths) > 4e9:
        raise InputError("the count of the lengths times their sum is past the limit of 4e9")
    sums = [1]
    for length in lengths:
        sums.append(sums[-1] | sums[-1] << length)
    left = total // 2
    if total % 2 or not sums[-1] >> left & 1:
        return None
    steps = []
    for length, reachable in zip(lengths[::-1], sums[-2::-1], strict=True):
        forward = not reachable >> left & 1
        left -= length * forward
        steps.append(length if forward else -length)
    return np.cumsum([0.0, *steps[:0:-1]])[:, None]


def points_in(region: str, n: int, dim: int, rng: np.random.Generator) -> Floats:
    """Uniform points, about one per unit volume."""
    if dim < 2:
        raise InputError(f"the region {region!r} needs at least 2 dimensions")
    points, drawn = np.empty((0, dim)), 0
    while len(points) < n:
        more = rng.random((n, dim))
        points, drawn = np.vstack([points, more[_HOLDS[region](more[:, 0], more[:, 1])]]), drawn + n
    return points[:n] * (n * drawn / len(points)) ** (1 / dim)
