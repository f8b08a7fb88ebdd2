"""Number tens of millions of short byte strings without a Python object for each."""

import numpy as np
from numpy.typing import NDArray

from dgcycle._support import Ints

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def factorize(blocks: list[NDArray[np.bytes_]]) -> tuple[Ints, list[bytes]] | None:
    """Each cell's number in order of first appearance, and the distinct cells.

    Returns None in the very rare case that two different cells share a hash.
    """
    size = max(block.itemsize + -block.itemsize % 8 for block in blocks)
    stops = np.cumsum([len(block) for block in blocks])
    parts = [slice(stop - len(block), stop) for stop, block in zip(stops, blocks, strict=True)]
    hashes = np.concatenate([_hashes(_words(block, size)) for block in blocks])
    hashes.sort()
    known = hashes[np.append(True, hashes[1:] != hashes[:-1])]
    del hashes
    # The top bits of a hash say where to start looking: far fewer cache misses than bisection.
    bits = len(known).bit_length() + 1
    shift = np.uint64(64 - bits)
    counts = np.bincount((known >> shift).astype(np.intp), minlength=1 << bits)
    starts = (counts.cumsum() - counts).astype(np.int32)
    numbers = np.empty(stops[-1], dtype=np.int32)
    number_of = np.full(len(known), -1, dtype=np.int32)
    distinct = np.empty((len(known), size // 8), dtype=np.uint64)
    count = 0
    for block, part in zip(blocks, parts, strict=True):
        words = _words(block, size)
        wanted = _hashes(words)
        places = starts.take((wanted >> shift).astype(np.intp))
        pending = np.flatnonzero(known.take(places) != wanted)
        while pending.size:
            places[pending] += 1
            pending = pending[known.take(places[pending]) != wanted[pending]]
        found = number_of.take(places)
        unseen = np.flatnonzero(found < 0)
        firsts = unseen[np.sort(np.unique(places[unseen], return_index=True)[1])]
        number_of[places[firsts]] = np.arange(count, count + len(firsts))
        distinct[count : count + len(firsts)] = words[firsts]
        count += len(firsts)
        found[unseen] = number_of[places[unseen]]
        # The hash of one word is a bijection, so only longer cells can collide.
        if size > 8 and not np.array_equal(distinct.take(found, axis=0), words):
            return None
        numbers[part] = found
    return numbers, distinct.view(f"S{size}").ravel().tolist()


def _words(block: NDArray[np.bytes_], size: int) -> NDArray[np.uint64]:
    return block.astype(f"S{size}", copy=False).view(np.uint64).reshape(-1, size // 8)


def _hashes(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    hashes = np.zeros(len(words), dtype=np.uint64)
    for word in words.T:
        hashes ^= word
        for _ in range(2):
            hashes ^= hashes >> np.uint64(32)
            hashes *= _MIXER
    return hashes
