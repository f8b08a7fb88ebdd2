"""A row of a large matrix, without a Python object for each of its cells."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from dgcycle._support import Floats, Ints


class WideRow(Sequence[str]):
    """Some leading cells, and then those of an ASCII text with no quotes, cut out on demand."""

    def __init__(self, head: list[str], text: str, delimiter: str, spans: Ints | None = None):
        if spans is None:
            codes = np.frombuffer(f"{delimiter}{text}{delimiter}".encode(), np.uint8)
            if delimiter == " ":
                spans = np.flatnonzero(np.diff(codes <= ord(" "))).reshape(-1, 2)
            else:
                cuts = np.flatnonzero(codes == ord(delimiter))
                spans = np.column_stack([cuts[:-1], cuts[1:] - 1])
        self._head, self._text, self._delimiter = head, text, delimiter
        self._spans = spans.astype(np.int32, copy=False)

    def __len__(self) -> int:
        return len(self._head) + len(self._spans)

    def __getitem__(self, at: Any) -> Any:
        places, skipped = range(len(self))[at], len(self._head)
        if isinstance(places, range):
            spans = self._spans[max(places.start - skipped, 0) : max(places.stop - skipped, 0)]
            head = self._head[places.start : places.stop]
            return WideRow(head, self._text, self._delimiter, spans)
        if places < skipped:
            return self._head[places]
        return self._text[slice(*self._spans[places - skipped].tolist())].strip()

    def __iter__(self) -> Iterator[str]:
        return chain(self._head, chain.from_iterable(self._rest()))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and [*self] == [*other]

    def floats(self) -> Floats:
        """By NumPy's parser, which raises ValueError for any cell that is no plain number."""
        rest = [self._text[self._spans[0, 0] : self._spans[-1, 1]]] if len(self._spans) else []
        line = self._delimiter.join([*self._head, *rest]) or "?"
        values = np.loadtxt([line], delimiter=self._delimiter.strip(" ") or None, comments=None)
        return values.reshape(len(self))

    def _rest(self) -> Iterator[Iterable[str]]:
        if len(self._spans):
            text = self._text[self._spans[0, 0] : self._spans[-1, 1]]
            is_spaced = self._delimiter == " "
            yield text.split() if is_spaced else map(str.strip, text.split(self._delimiter))
