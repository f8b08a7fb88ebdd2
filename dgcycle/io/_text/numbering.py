"""Number tens of millions of short byte strings without a Python object for each."""

import numpy as np
from numpy.typing import NDArray

from dgcycle._util._support import Ints

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_FREE = -1


class Numbering:
    """A hash table with linear probing that takes a whole array of keys at a time."""

    def __init__(self) -> None:
        self._keys = np.zeros((0, 1), dtype=np.uint64)  # by number, as rows of 8-byte words
        self._first_seen = np.zeros(0, dtype=np.int64)
        self._slots = np.zeros(0, dtype=np.int32)
        self._count = self._cells = 0

    def add(self, cells: NDArray[np.bytes_]) -> Ints:
        """The number of each cell. Equal cells get equal numbers."""
        words = max(self._keys.shape[1], -(-cells.itemsize // 8))
        if words > self._keys.shape[1] or self._count + len(cells) >= len(self._keys):
            self._grow(words, self._count + len(cells))
        keys = cells.astype(f"S{8 * words}", copy=False).view(np.uint64).reshape(-1, words)
        self._cells += len(cells)
        return self._find(keys, np.arange(self._cells - len(cells), self._cells))

    def distinct(self) -> tuple[list[bytes], Ints]:
        """The distinct cells in order of first appearance, and each number's place there."""
        order = np.argsort(self._first_seen[: self._count])
        places = np.empty_like(order, dtype=np.int32)
        places[order] = np.arange(self._count)
        return self._keys[order].view(f"S{8 * self._keys.shape[1]}").ravel().tolist(), places

    def _find(self, keys: NDArray[np.uint64], positions: Ints) -> Ints:
        numbers, pending = np.empty(len(keys), dtype=np.int32), np.arange(len(keys))
        slots = self._homes(keys)
        while pending.size:
            found = self._slots.take(slots)
            if (free := np.flatnonzero(found == _FREE)).size:
                # Equal keys probe in step, so the first to claim a slot is the first to appear.
                new = free[np.unique(slots[free], return_index=True)[1]]
                fresh = np.arange(self._count, self._count + len(new))
                self._slots[slots[new]], self._keys[fresh] = fresh, keys[new]
                self._first_seen[fresh] = positions[pending[new]]
                self._count += len(new)
                found[free] = self._slots[slots[free]]
            numbers[pending] = found
            stored = self._keys.take(found, axis=0)
            other = np.flatnonzero(np.bitwise_or.reduce((stored ^ keys).T.copy()))
            pending, keys = pending[other], keys[other]
            slots = (slots[other] + 1) % len(self._slots)
        return numbers

    def _homes(self, keys: NDArray[np.uint64]) -> Ints:
        hashes = np.zeros(len(keys), dtype=np.uint64)
        for word in keys.T:
            hashes ^= word
            for _ in range(2):
                hashes ^= hashes >> np.uint64(32)
                hashes *= _MIXER
        return (hashes >> np.uint64(65 - len(self._slots).bit_length())).astype(np.intp)

    def _grow(self, words: int, needed: int) -> None:
        room, extra = 1 << (needed + 1).bit_length(), words - self._keys.shape[1]
        self._keys = np.pad(self._keys[: self._count], ((0, room - self._count), (0, extra)))
        self._first_seen = np.pad(self._first_seen[: self._count], (0, room - self._count))
        self._slots = np.full(2 * room, _FREE, dtype=np.int32)
        numbers, slots = np.arange(self._count), self._homes(self._keys[: self._count])
        while numbers.size:
            free = self._slots[slots] == _FREE
            self._slots[slots[free]] = numbers[free]
            lost = self._slots[slots] != numbers
            numbers, slots = numbers[lost], (slots[lost] + 1) % len(self._slots)
