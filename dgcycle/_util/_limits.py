"""The largest problems that dgcycle accepts, and what it calls dense."""

from dgcycle._util._support import whole_number
from dgcycle.errors import InputError

MAX_DIM = 1024
MAX_VERTICES = 20_000_000
MAX_EDGES = 200_000_000
MAX_EDGE_COORDINATES = 1_000_000_000
# Squares and fourth powers of distances must stay inside floating point.
MAX_DISTANCE = 1e60
_MANY_POINTS = 64  # among fewer, errors do not average out, and local minima abound


def checked_dim(dim: object) -> int:
    dim = whole_number("the dimension K", dim)
    if dim > MAX_DIM:
        raise InputError(f"the dimension K is {dim:,}, past the limit of {MAX_DIM:,}")
    return dim


def check_size(n: int, m: int, dim: int) -> None:
    for size, limit, what in (
        (n, MAX_VERTICES, "vertices"),
        (m, MAX_EDGES, "edges"),
        (max(n, m) * dim, MAX_EDGE_COORDINATES, "coordinates (K times the edges or vertices)"),
    ):
        if size > limit:
            raise InputError(f"the instance has {size:,} {what}, past the limit of {limit:,}")


def is_table(n: int, m: int) -> bool:
    """Whether most pairs have a distance."""
    return 4 * m > n * n


def is_dense(n: int, m: int) -> bool:
    """Whether most of many pairs have a distance."""
    return n >= _MANY_POINTS and is_table(n, m)
