"""A least distance between all points, by a neighbour list (Verlet)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgcycle._terms._term import TINY, Measurement, Term, net_tensions
from dgcycle._util._geometry import edge_lengths, row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import pair_keys

_SKIN = 0.3  # of the largest diameter: a thicker one lists more pairs, a thinner one more often


class Spheres(NamedTuple):
    radii: Floats
    exempt: Ints  # sorted `pair_keys`
    weight: float

    def least(self, pairs: Ints) -> Floats:
        """How close each pair may come."""
        first, second = pairs.T
        least = self.radii.take(first) + self.radii.take(second)
        if len(self.exempt):
            keys = pair_keys(len(self.radii), pairs)
            least[self.exempt.take(self.exempt.searchsorted(keys), mode="clip") == keys] = 0
        return least

    def among(self, local: Ints) -> Spheres:
        """`local` numbers some of the points in their order, and is −1 for the others."""
        pairs = local[np.column_stack(np.divmod(self.exempt, len(local)))]
        radii = self.radii[local >= 0]
        return Spheres(radii, pair_keys(len(radii), pairs[(pairs >= 0).all(axis=1)]), self.weight)

    def near(self, x: Floats, skin: float, smallest: float = 0.0) -> tuple[Ints, Floats]:
        """The pairs that are less than `skin` from touching, and how close they may come.

        Spheres of a radius below `smallest` are left out.
        """
        from scipy.spatial import KDTree

        members = np.flatnonzero(self.radii >= smallest)
        tree = KDTree(x.take(members, axis=0), balanced_tree=False)
        pairs = members.take(tree.query_pairs(2 * self.radii.max() + skin, output_type="ndarray"))
        gaps = edge_lengths(x, pairs) - self.radii.take(pairs[:, 0]) - self.radii.take(pairs[:, 1])
        pairs = pairs.compress(gaps < skin, axis=0)
        least = self.least(pairs)
        return pairs.compress(least > 0, axis=0), least[least > 0]


class _Contacts(NamedTuple):
    ends: Ints
    vectors: Floats
    lengths: Floats


class Contacts(Term):
    """The overlaps of some listed pairs."""

    robust = False

    def __init__(self, pairs: Ints, least: Floats, weight: float) -> None:
        self.vertices, self.weights = pairs, np.full(len(pairs), weight)
        self._ends, self._least = pairs.T.copy(), least

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        vectors = x.take(self._ends[0], axis=0)
        vectors -= x.take(self._ends[1], axis=0)
        lengths = row_norms(vectors)
        overlaps = np.minimum(lengths - self._least, 0)
        return Measurement(overlaps, _Contacts(self._ends, vectors, lengths))

    def jacobian(self, measurement: Measurement) -> Floats:
        _, vectors, lengths = measurement.details
        units = vectors * ((measurement.residuals != 0) / (lengths + TINY))[:, None]
        return np.hstack([units, -units])

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        ends, vectors, lengths = measurement.details
        rows = (slopes != 0).nonzero()[0]
        tensions = vectors.take(rows, axis=0) * (slopes[rows] / (lengths[rows] + TINY))[:, None]
        return net_tensions(ends.take(rows, axis=1), tensions, x, parameters)


class Separations(Contacts):
    """Its rows are listed anew when points have moved, so read `vertices` after `measure`."""

    def __init__(self, spheres: Spheres) -> None:
        super().__init__(np.empty((0, 2), dtype=np.intp), np.empty(0), spheres.weight)
        self.spheres, self._skin = spheres, 2 * _SKIN * float(spheres.radii.max())
        self._listed_at: Floats | None = None

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        if self._listed_at is None or 2 * row_norms(x - self._listed_at).max() > self._skin:
            super().__init__(*self.spheres.near(x, self._skin), self.spheres.weight)
            self._listed_at = x.copy()
        return super().measure(x, parameters)

    def fixed_at(self, x: Floats) -> Contacts:
        return Contacts(*self.spheres.near(x, 0.0), self.spheres.weight)
