"""Choices between sets of rows, of which only the cheapest counts."""

from collections.abc import Sequence

import numpy as np

from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints


class Alternatives(Term):
    """The rows of some terms. `option_of` each row, and `choice_of` each option, count from 0."""

    robust = False
    weights: Floats

    def __init__(self, terms: Sequence[Term], option_of: Ints, choice_of: Ints) -> None:
        self._terms, self._option_of, self._choice_of = terms, option_of, choice_of
        arity = max(term.vertices.shape[1] for term in terms)
        self.vertices = np.vstack([_widened(term.vertices, arity, "edge") for term in terms])
        self.weights = np.hstack(
            [
                np.ones(len(term.vertices)) if term.weights is None else term.weights
                for term in terms
            ]
        )
        self._splits = np.cumsum([len(term.vertices) for term in terms[:-1]], dtype=np.intp)
        self._firsts = np.unique(np.sort(choice_of), return_index=True)[1]

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        parts = [term.measure(x, parameters) for term in self._terms]
        residuals = np.concatenate([part.residuals for part in parts])
        costs = np.bincount(self._option_of, self.weights * residuals**2)
        chosen = np.zeros(len(costs))
        chosen[np.lexsort((costs, self._choice_of))[self._firsts]] = 1
        counts = chosen[self._option_of]
        return Measurement(residuals * counts, (parts, counts))

    def jacobian(self, measurement: Measurement) -> Floats:
        parts, counts = measurement.details
        blocks = [term.jacobian(part) for term, part in zip(self._terms, parts, strict=True)]
        width = max(block.shape[1] for block in blocks)
        return np.vstack([_widened(block, width, "constant") for block in blocks]) * counts[:, None]

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        parts, counts = measurement.details
        each = zip(self._terms, parts, np.split(slopes * counts, self._splits), strict=True)
        return np.sum([term.gradient(part, own, x, parameters) for term, part, own in each], axis=0)


def _widened(rows: np.ndarray, width: int, mode: str) -> np.ndarray:
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])), mode)  # type: ignore[call-overload]
