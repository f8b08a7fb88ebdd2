"""Many quadratic functions at once, with exact sparse derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Floats, Ints, Mask

# Numbers that sum to less than this share of their sizes cancel but for rounding.
ROUNDING = 1e-13


def sums(slots: Ints, values: Floats, count: int) -> Floats:
    # Without values, bincount gives integers.
    return np.bincount(slots, values, minlength=count).astype(float, copy=False)


def entries_of_rows(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """All entries in some rows of a CSR matrix: which of `rows` each is in, and its place."""
    counts = starts[rows + 1] - starts[rows]
    which = np.repeat(np.arange(len(rows)), counts)
    return which, np.arange(len(which)) + (starts[rows] + counts - np.cumsum(counts))[which]


class Pattern:
    """The distinct places among some entries of a matrix, sorted by row and then by column."""

    def __init__(self, rows: Ints, columns: Ints, width: int) -> None:
        keys, self.slots = np.unique(rows * np.int64(width) + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, width)

    def sum(self, entries: Floats) -> Floats:
        """Add up the entries that share a place."""
        return sums(self.slots, entries, len(self.rows))


@dataclass(frozen=True)
class Quadratics:
    """Function r is its `constant` plus, over its terms, coefficient · v[first] · v[second].

    A linear term has `second` = −1, and in any other `first` ≥ `second`. Terms are sorted by row.
    """

    constant: Floats
    row: Ints
    first: Ints
    second: Ints
    coefficient: Floats

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, v: Floats) -> Floats:
        return self.constant + sums(self.row, self.terms(v), len(self))

    def terms(self, v: Floats) -> Floats:
        extended = np.append(v, 1.0)
        return self.coefficient * extended.take(self.first) * extended.take(self.second)

    def largest_terms(self, v: Floats) -> Floats:
        """The size of each function's largest term at `v`."""
        largest = np.zeros(len(self))
        np.maximum.at(largest, self.row, np.abs(self.terms(v)))
        return largest

    def scaled(self, units: Floats, sizes: Floats) -> Quadratics:
        """The functions divided by `sizes`, of variables measured in `units`."""
        coefficient = self.terms(units) / sizes[self.row]
        return replace(self, constant=self.constant / sizes, coefficient=coefficient)

    def only(self, kept: Mask) -> Quadratics:
        mine = kept[self.row]
        row = (np.cumsum(kept) - 1)[self.row[mine]]
        terms = (self.first[mine], self.second[mine], self.coefficient[mine])
        return Quadratics(self.constant[kept], row, *terms)

    def renumbered(self, places: Ints) -> Quadratics:
        """With column c at `places[c]`. The last place is −1, which stands for no column."""
        first, second = places[self.first], places[self.second]
        return replace(self, first=np.maximum(first, second), second=np.minimum(first, second))

    def substituted(self, matrix: csr_array) -> Quadratics:
        """The functions of u, if (v, 1) = matrix @ (u, 1)."""
        height, width = matrix.shape
        term, left = entries_of_rows(matrix.indptr, self.first)
        which, right = entries_of_rows(matrix.indptr, self.second[term] % height)
        term, left = term[which], left[which]
        numbers = self.coefficient[term] * matrix.data[left] * matrix.data[right]
        # Counted from 1, so that the column of the constant comes first.
        second, first = np.sort((matrix.indices[np.stack([left, right])] + 1) % width, axis=0)
        monomials = Pattern(first, second, width)
        terms = Pattern(self.row[term], monomials.slots, max(len(monomials.rows), 1))
        first, second = monomials.rows[terms.columns] - 1, monomials.columns[terms.columns] - 1
        numbers, sizes = terms.sum(numbers), terms.sum(np.abs(numbers))
        constant = self.constant + sums(terms.rows, numbers * (first < 0), len(self))
        kept = (first >= 0) & (np.abs(numbers) > ROUNDING * sizes)
        return Quadratics(constant, terms.rows[kept], first[kept], second[kept], numbers[kept])

    @property
    def columns(self) -> Ints:
        """All that the terms read, with repeats."""
        return np.append(self.first, self.second[self.second >= 0])

    @property
    def is_linear(self) -> bool:
        return bool((self.second < 0).all())

    def linear_part(self, size: int) -> csr_array:
        linear = self.second < 0
        places = (self.row[linear], self.first[linear])
        return csr_array((self.coefficient[linear], places), shape=(len(self), size))


class Derivatives:
    """The derivatives of quadratics in `size` variables, on a pattern that is found once."""

    def __init__(self, functions: Quadratics, size: int) -> None:
        curved = functions.second >= 0
        self.curvature_rows = functions.first[curved]
        self.curvature_columns = functions.second[curved]
        self._owner = functions.row[curved]
        on_diagonal = self.curvature_rows == self.curvature_columns
        self._curvature = functions.coefficient[curved] * np.where(on_diagonal, 2, 1)

        # By the product rule, a term adds its other factor to the slope along each variable.
        row = np.append(functions.row, self._owner)
        along = np.append(functions.first, self.curvature_columns)
        other = np.append(functions.second, self.curvature_rows) % (size + 1)
        pattern = Pattern(row, along, size)
        self.rows, self.columns = pattern.rows, pattern.columns
        coefficient = np.append(functions.coefficient, functions.coefficient[curved])
        self._slopes = csr_array((coefficient, (pattern.slots, other)), (len(self.rows), size + 1))

    def jacobian(self, v: Floats) -> Floats:
        """The entries at (`rows`, `columns`), which are sorted by row and then by column."""
        return self._slopes @ np.append(v, 1.0)

    def curvature(self, multipliers: Floats) -> Floats:
        """The lower triangle of the Hessian of ``multipliers @ functions``, with repeats."""
        return self._curvature * multipliers[self._owner]

    def pairs(self) -> tuple[Ints, Ints]:
        """Every two Jacobian entries of one row, the later first: where ∇q∇qᵀ is not zero."""
        entry = np.arange(len(self.rows))
        row_start = np.searchsorted(self.rows, self.rows)
        count = entry - row_start + 1
        later = np.repeat(entry, count)
        return later, np.arange(len(later)) - (np.cumsum(count) - count - row_start)[later]
