"""Cells and numbers straight from the bytes of regular rows, eight bytes at a time."""

import numpy as np
from numpy.typing import NDArray

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.io._text.spelling import POWERS, WHOLE_POWERS, product_error

Words = NDArray[np.uint64]

LONGEST_CELL = 256
_MARGIN = 24  # bytes before the first cell, as digits are read from their right end
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)
_ZEROS = np.uint64(0x3030303030303030)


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
