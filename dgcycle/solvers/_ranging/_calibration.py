"""Offsets and a scale as the solver's parameters, which are of the size of 1 whatever they are."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dgcycle._anchoring import hardened
from dgcycle._data._readings import EXTREMES
from dgcycle._terms._offset import offset_owners
from dgcycle._terms._pseudorange import scale_from
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import group_medians
from dgcycle.instance import Instance

# Readings within this factor of the anchors' spread are taken to be in the anchors' unit.
_SAME_UNIT = 5.0
_EXACT = 1e-14  # clocks may read many digits more than the lengths


class Calibration:
    """A reading is `base`, plus `unit` times its scaled length and the offsets of `offset_of`.

    The parameters are the offsets, and then the logarithm of the scale.
    """

    def __init__(
        self, instance: Instance, fit_offset: bool, offset_per: str | None, fit_scale: bool
    ) -> None:
        self._n, self._per, self.fit_scale = instance.n, offset_per, fit_scale
        self.owners: Ints = np.empty(0, dtype=np.intp)
        self.offset_of: Ints = np.broadcast_to(0, (instance.m, int(fit_offset)))
        self.bases: Floats = np.empty(0)  # the part of each offset that is taken off beforehand
        spread = 0.0
        if fit_offset or offset_per or fit_scale:
            spread = _anchor_spread(hardened(instance))
        lengths: Floats = np.empty(0)
        if offset_per:
            ends = offset_owners(instance.edges, offset_per)
            self.owners, numbers = np.unique(ends, return_inverse=True)
            self.offset_of = numbers.reshape(ends.shape)
            self.bases = self.offsets_in(instance.lower)
            lengths = instance.lower - self.bases[self.offset_of].sum(axis=1)
        elif fit_offset:
            self.bases, lengths = np.zeros(1), instance.distances[instance._bounded]
        self.unit = instance.scale
        if len(lengths):
            # From the middle of its anchors all of a point's readings are the same, so their
            # range alone can be far too small.
            shortest, longest = np.quantile(lengths, EXTREMES)
            self.bases = self.bases + shortest / self.offset_of.shape[1]
            self.unit = float(max(longest - shortest, spread * (not fit_scale))) or self.unit
        self.length = self.unit  # the unit of the coordinates
        if fit_scale:
            spread = spread or float(np.ptp(hardened(instance).anchor_positions, axis=0).max())
            self.length = self.unit if 1 / _SAME_UNIT < self.unit / spread < _SAME_UNIT else spread

    @property
    def names(self) -> list[str]:
        return ["offset"] * len(self.bases) + ["scale"] * self.fit_scale

    @property
    def base(self) -> Floats | float:
        return self.bases[self.offset_of].sum(axis=1) if self._per else float(self.bases.sum())

    def scale(self, parameters: Floats) -> float:
        return scale_from(parameters[-1]) if self.fit_scale else 1.0

    def offsets_in(self, gaps: Floats) -> Floats:
        """The offsets that best explain a value on each edge: medians, where each has one."""
        m, width = self.offset_of.shape
        if not width or not m:
            return np.empty(0)
        if width == 1:
            return group_medians(self.offset_of[:, 0], gaps)
        design = sparse.csr_array((np.ones(2 * m), self.offset_of.ravel(), np.arange(m + 1) * 2))
        middle = np.median(gaps)
        return middle / 2 + lsqr(design, gaps - middle, atol=_EXACT, btol=_EXACT)[0]

    def inward(self, offset: float | None, offsets: Floats | None, scale: float | None) -> Floats:
        own = (offset or 0.0) if offsets is None else offsets[self.owners]
        logarithm = np.log((scale or 1.0) * self.length / self.unit)
        return np.append((own - self.bases) / self.unit, [logarithm] * self.fit_scale)

    def edge_offsets(self, parameters: Floats) -> Floats:
        """In the data's units."""
        return self._offsets(parameters)[self.offset_of].sum(axis=1)

    def _offsets(self, parameters: Floats) -> Floats:
        return self.bases + self.unit * parameters[: len(self.bases)]

    def outward(self, parameters: Floats) -> dict[str, Any]:
        """As the fields of a local solution."""
        values = self._offsets(parameters)
        fields: dict[str, Any] = {}
        if self._per:
            fields["offsets"] = np.full(self._n, np.nan)
            fields["offsets"][self.owners] = values
        elif len(values):
            fields["offset"] = float(values[0])
        if self.fit_scale:
            fields["scale"] = self.scale(parameters) * self.unit / self.length
        return fields


def reading_unit(
    instance: Instance, fit_offset: bool, offset_per: str | None = None, fit_scale: bool = False
) -> float:
    """A typical length, as the readings measure it, that no fitted offset changes."""
    return Calibration(instance, bool(fit_offset), offset_per, bool(fit_scale)).unit


def _anchor_spread(instance: Instance) -> float:
    """How far the anchors that one point ranges to typically are from their middle."""
    x = np.full((instance.n, instance.dim), np.nan)
    x[instance.anchor_indices] = instance.anchor_positions
    points, anchors = np.vstack([instance.edges, instance.edges[:, ::-1]]).T
    ranged = ~np.isnan(x[anchors, 0])
    points, at = points[ranged], x[anchors[ranged]]
    centres = np.zeros(x.shape)
    np.add.at(centres, points, at / np.bincount(points)[points, None])
    return float(np.median(row_norms(at - centres[points]))) if len(at) else 0.0
