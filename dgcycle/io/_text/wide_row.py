"""A row of a large matrix, without a Python object for each of its cells."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from dgcycle._util._support import Floats, Ints


class WideRow(Sequence[str]):
    """Some leading cells, and then those of a text with no quotes, cut out on demand.

    `starts` has the place of each cell in the text, and where one more would start.
    """

    def __init__(self, head: list[str], text: str, delimiter: str, starts: Ints) -> None:
        self._head, self._text, self._delimiter, self._starts = head, text, delimiter, starts

    @classmethod
    def of(cls, head: list[str], rest: str, delimiter: str, text: str, at: int) -> "WideRow":
        """`rest` is ASCII, begins with a delimiter, and stands in `text` from `at` on."""
        codes = np.frombuffer(rest.encode(), np.uint8)
        is_cut = codes <= ord(" ") if delimiter == " " else codes == ord(delimiter)
        cuts = np.flatnonzero(is_cut[:-1] & ~is_cut[1:] if delimiter == " " else is_cut)
        starts = np.append(cuts, len(rest.rstrip("\r\n"))) + (at + 1)
        return cls(head, text, delimiter, starts.astype(np.min_scalar_type(len(text) + 1)))

    def __len__(self) -> int:
        return len(self._head) + len(self._starts) - 1

    def __getitem__(self, at: Any) -> Any:
        places, skipped = range(len(self))[at], len(self._head)
        if isinstance(places, range):
            first = max(places.start - skipped, 0)
            starts = self._starts[first : max(places.stop - skipped, first) + 1]
            return WideRow(
                self._head[places.start : places.stop], self._text, self._delimiter, starts
            )
        if places < skipped:
            return self._head[places]
        return self._between(places - skipped, places - skipped + 1).strip()

    def __iter__(self) -> Iterator[str]:
        return chain(self._head, chain.from_iterable(self._rest()))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and [*self] == [*other]

    def floats(self) -> Floats:
        """By NumPy's parser, which raises ValueError for any cell that is no plain number."""
        line = self._delimiter.join(self._head + [self._between(0, -1)] * (len(self._starts) > 1))
        parting = self._delimiter.strip(" ") or None
        return np.loadtxt([line or "?"], delimiter=parting, comments=None).reshape(len(self))

    def _between(self, first: int, last: int) -> str:
        return self._text[self._starts[first] : self._starts[last] - 1]

    def _rest(self) -> Iterator[Iterable[str]]:
        if len(self._starts) > 1:
            yield map(str.strip, self._between(0, -1).split(self._delimiter.strip(" ") or None))
