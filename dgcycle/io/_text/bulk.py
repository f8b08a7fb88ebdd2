"""Many rows of labels and numbers, to and from bytes, without a Python object for each cell."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgcycle._util._support import Floats, Ints, Mask

_CHUNK = 1 << 14
_MANY = 1 << 17  # rows from which repr() is too slow
POWERS = np.array([float(10**power) for power in range(23)])  # all exact
WHOLE_POWERS = 10 ** np.arange(19)
_QUADS = np.array([b"%04d" % number for number in range(10_000)]).view(np.uint32)

Words = NDArray[np.uint64]

LONGEST_CELL = 256
_MARGIN = 24  # bytes before the first cell, as digits are read from their right end
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)
_ZEROS = np.uint64(0x3030303030303030)


def rows(
    names: Sequence[str],
    vertices: Ints,
    columns: Sequence[Floats],
    separator: str,
    *,
    infinity: str = "inf",
) -> Iterator[bytes]:
    """Each row is the `names` of its `vertices`, then numbers that read back exactly."""
    table = encoded_names(names)
    named = [(table, end) for end in vertices.T]
    return mixed_rows([*named, *columns], separator, infinity=infinity)


def encoded_names(names: Iterable[str]) -> NDArray[np.bytes_]:
    return np.array([name.encode() for name in names], dtype=bytes)


def mixed_rows(
    columns: Sequence[Any], separator: str, *, infinity: str = "inf", nan: str = "nan"
) -> Iterator[bytes]:
    """Each column is an array of numbers, or some `encoded_names` and positions among them."""
    count = len(columns[0][1] if isinstance(columns[0], tuple) else columns[0])
    spell = _digits if count >= _MANY else _reprs

    def spelt(column: Any, part: slice) -> NDArray[np.uint8]:
        if isinstance(column, tuple):
            return _grid(column[0].take(column[1][part]))
        if (values := column[part]).dtype.kind in "biu":
            return _grid(values.astype(np.int64).astype(bytes))
        if np.isnan(values).all():
            return _grid(np.full(len(values), nan.encode()))
        return spell(values, infinity, nan)

    for begin in range(0, count, _CHUNK):
        cells = [spelt(column, slice(begin, begin + _CHUNK)) for column in columns]
        gap = np.full((len(cells[0]), 1), ord(separator), dtype=np.uint8)
        grid = np.hstack([piece for cell in cells for piece in (cell, gap)])
        grid[:, -1] = ord("\n")
        yield grid.tobytes().translate(None, b"\0")  # zero bytes pad the cells


def _grid(cells: NDArray[np.bytes_]) -> NDArray[np.uint8]:
    return cells.view(np.uint8).reshape(len(cells), -1)


def _reprs(values: Floats, infinity: str, nan: str) -> NDArray[np.uint8]:
    texts = [repr(value).replace("inf", infinity).replace("nan", nan) for value in values.tolist()]
    return _grid(np.array(texts, dtype=bytes))


def _digits(values: Floats, infinity: str, nan: str) -> NDArray[np.uint8]:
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
        others = _reprs(values[~usual], infinity, nan)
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


class Scan:
    """A block of lines with `size` cells each. If they are not all so, ValueError is raised."""

    def __init__(self, data: bytes, delimiter: str, size: int) -> None:
        ending = b"" if data.endswith(b"\n") else b"\n"
        self._data = b"".join([bytes(_MARGIN), data, ending, bytes(LONGEST_CELL + 8)])
        self._bytes = text = np.frombuffer(self._data, np.uint8)
        self._words = np.ndarray(len(text) - 7, "<u8", self._data, strides=(1,))
        is_end = text == ord("\n")
        self.rows = int(np.count_nonzero(is_end))
        if delimiter == " ":
            is_gap = is_end | (text == ord(" ")) | (text == ord("\t")) | (text == 0)
            starts, stops = (np.flatnonzero(is_gap[1:] != is_gap[:-1]) + 1).reshape(-1, 2).T
            lines = np.searchsorted(starts, np.flatnonzero(is_end))
            regular = np.array_equal(lines, size * np.arange(1, self.rows + 1))
        else:
            stops = np.flatnonzero(is_end | (text == ord(delimiter)))
            starts = np.append(_MARGIN, stops[:-1] + 1)
            regular = len(stops) == size * self.rows and bool(is_end[stops[size - 1 :: size]].all())
            if b" " in data:
                starts += text[starts] == ord(" ")
        if b'"' in data:
            quoted = (text[starts] == ord('"')) & (text[stops - 1] == ord('"'))
            quoted &= stops - starts > 1
            regular &= 2 * int(quoted.sum()) == data.count(b'"')
            starts, stops = starts + quoted, stops - quoted
        if not regular:
            raise ValueError("the rows are not regular")
        self._starts, self._stops = starts.reshape(-1, size), stops.reshape(-1, size)

    def cells(self, columns: list[int]) -> NDArray[np.bytes_]:
        """The cells of these columns, row by row."""
        starts, stops = (side.take(columns, axis=1).ravel() for side in (self._starts, self._stops))
        words = self._from_left(starts, stops - starts)
        return words.view(f"S{8 * words.shape[1]}").ravel()

    def numbers(self, column: int) -> Floats:
        """What float() makes of each cell, and NaN for an empty one."""
        starts, stops = self._starts[:, column].copy(), self._stops[:, column].copy()
        lengths = stops - starts
        is_point = self._from_left(starts, np.minimum(lengths, 8)).view(np.uint8) == ord(".")
        first = is_point.view("<u8").ravel()
        before = np.bitwise_count((first - np.uint64(1)) & ~first).astype(np.intp) // 8
        before = np.where(first > 0, before, lengths)
        places = np.maximum(lengths - before - 1, 0)
        whole, plain = self._digits(starts + before, np.minimum(before, 8))
        fraction, also_plain = self._digits(stops, np.minimum(places, 18))
        plain &= also_plain & (before > 0) & (before <= 8) & (places <= 18)
        places *= plain
        plain &= (whole + 1) * POWERS[places] < 4e18
        values = _quotient((whole * WHOLE_POWERS[places] + fraction) * plain, POWERS[places])
        values[lengths == 0] = np.nan
        others = np.flatnonzero(~plain & (lengths > 0))  # signs, exponents and mistakes
        spans = zip(starts[others].tolist(), stops[others].tolist(), strict=True)
        cells = [self._data[start:stop] for start, stop in spans]
        if b"_" in b"".join(cells):
            raise ValueError("only Python takes 1_000 for a number")
        values[others] = list(map(float, cells))
        return values

    def _from_left(self, starts: Ints, lengths: Ints) -> Words:
        longest = int(lengths.max())
        if longest > LONGEST_CELL:
            raise ValueError("a cell is too long")
        words = np.empty((len(starts), max(1, -(-longest // 8))), dtype="<u8")
        for at, word in enumerate(words.T):
            word[:] = self._words[starts + 8 * at] & _LOW_BYTES.take(lengths - 8 * at, mode="clip")
        return words

    def _digits(self, stops: Ints, counts: Ints) -> tuple[Ints, Mask]:
        """The integers in the `counts` bytes before `stops`, and whether those are all digits."""
        total, faults = np.zeros((2, len(stops)), dtype=np.uint64)
        for done in range(0, int(counts.max()), 8):
            word = self._words[stops - done - 8] ^ _ZEROS
            word &= ~_LOW_BYTES.take(8 + done - counts, mode="clip")
            faults |= word | (word + np.uint64(0x7676767676767676))  # sets bit 7 of a byte above 9
            # Neighbouring digits merge into pairs, then fours, then all eight.
            for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
                word = (word * 10 ** (bits // 8) + (word >> bits)) & mask
            total += word * 10**done
        return total.view(np.int64), faults & 0x8080808080808080 == 0


def _quotient(numerators: Ints, powers: Floats) -> Floats:
    """Correctly rounded, also where a numerator has more bits than a float holds."""
    high = numerators.astype(float)
    quotients = high / powers
    if high.max() < 2.0**53:
        return quotients
    remainders = (high - quotients * powers) - product_error(quotients, powers)
    return quotients + (remainders + (numerators - high.astype(np.int64))) / powers
