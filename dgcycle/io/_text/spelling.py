"""Many rows of labels and numbers as bytes, without a Python object for each cell."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from dgcycle._util._support import Floats, Ints

_CHUNK = 1 << 14
_MANY = 1 << 17  # rows from which repr() is too slow
POWERS = np.array([float(10**power) for power in range(23)])  # all exact
WHOLE_POWERS = 10 ** np.arange(19)
_QUADS = np.array([b"%04d" % number for number in range(10_000)]).view(np.uint32)


def rows(
    names: Sequence[str],
    vertices: Ints,
    columns: Sequence[Floats],
    separator: str,
    *,
    infinity: str = "inf",
) -> Iterator[bytes]:
    """Each row is the `names` of its `vertices`, then numbers that read back exactly."""
    table = np.array([name.encode() for name in names], dtype=bytes)
    for begin in range(0, len(vertices), _CHUNK):
        part = slice(begin, begin + _CHUNK)
        spell = _digits if len(vertices) >= _MANY else _reprs
        cells = [_grid(table.take(end)) for end in vertices[part].T]
        cells += [spell(column[part], infinity) for column in columns]
        gap = np.full((len(cells[0]), 1), ord(separator), dtype=np.uint8)
        grid = np.hstack([piece for cell in cells for piece in (cell, gap)])
        grid[:, -1] = ord("\n")
        yield grid.tobytes().translate(None, b"\0")  # zero bytes pad the cells


def _grid(cells: NDArray[np.bytes_]) -> NDArray[np.uint8]:
    return cells.view(np.uint8).reshape(len(cells), -1)


def _reprs(values: Floats, infinity: str) -> NDArray[np.uint8]:
    texts = [repr(value).replace("inf", infinity) for value in values.tolist()]
    return _grid(np.array(texts, dtype=bytes))


def _digits(values: Floats, infinity: str) -> NDArray[np.uint8]:
    """Plain decimals: the shortest where 15 digits are enough, and otherwise 17 or 18 digits."""
    size = np.abs(values, dtype=float)
    usual = ((size >= 1e-3) & (size < 1e13)) | (size == 0)
    size = np.where(usual, size, 0.0)
    places = 14 - np.floor(np.log10(np.where(size > 0, size, 1.0))).astype(np.intp)
    short = np.rint(size * POWERS[places])
    is_long = short / POWERS[places] != size
    # One place more where the logarithm may have been rounded up to a whole number.
    places += is_long * (2 + (short <= 1e14))
    scaled = np.where(is_long, _rounded_product(size, POWERS[places]), short.astype(np.int64))
    whole, fraction = np.divmod(scaled, WHOLE_POWERS[np.minimum(places, 18)])
    left, right = _padded(whole, len(str(whole.max()))), _padded(fraction, 20)
    left[:, :-1] *= np.logical_or.accumulate(left[:, :-1] != ord("0"), axis=1)
    last = 19 - (right[:, ::-1] != ord("0")).argmax(axis=1)
    first, at = 20 - places, np.arange(20, dtype=np.int8)
    last = np.where(fraction > 0, last, first)
    right *= (at >= first.astype(np.int8)[:, None]) & (at <= last.astype(np.int8)[:, None])
    marks = np.zeros((len(values), 2), dtype=np.uint8)
    marks[:, 0], marks[:, 1] = np.signbit(values) * ord("-"), ord(".")
    grid = np.hstack([marks[:, :1], left, marks[:, 1:], right])
    if not usual.all():
        others = _reprs(values[~usual], infinity)
        grid = np.pad(grid, ((0, 0), (0, max(0, others.shape[1] - grid.shape[1]))))
        grid[~usual] = 0
        grid[~usual, : others.shape[1]] = others
    return grid


def _padded(numbers: Ints, length: int) -> NDArray[np.uint8]:
    """The last `length` decimal digits of each number, as ASCII."""
    quads = np.empty((len(numbers), -(-length // 4)), dtype=np.uint32)
    for column in quads.T[::-1]:
        rest = numbers // 10_000
        column[:] = _QUADS.take(numbers - rest * 10_000)
        numbers = rest
    return quads.view(np.uint8)[:, -length:]


def _rounded_product(first: Floats, second: Floats) -> Ints:
    """The integer nearest to a product above 2**53."""
    error = np.rint(product_error(first, second))
    return (first * second).astype(np.int64) + error.astype(np.int64)


def product_error(first: Floats, second: Floats) -> Floats:
    """Exactly what rounding takes from a product, by Dekker's method."""
    (a, b), (c, d) = _halves(first), _halves(second)
    return ((a * c - first * second) + a * d + b * c) + b * d


def _halves(values: Floats) -> tuple[Floats, Floats]:
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high
