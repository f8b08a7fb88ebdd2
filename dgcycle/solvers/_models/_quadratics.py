"""Many quadratic functions at once, with exact sparse derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Floats, Ints, Mask


def sums(slots: Ints, values: Floats, count: int) -> Floats:
    # Without values, bincount gives integers.
    return np.bincount(slots, values, minlength=count).astype(float, copy=False)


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
        keys, slot = np.unique(row * np.int64(size) + along, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, size)
        coefficient = np.append(functions.coefficient, functions.coefficient[curved])
        self._slopes = csr_array((coefficient, (slot, other)), shape=(len(keys), size + 1))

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
