"""Offsets and a scale as the solver's parameters, which are of the size of 1 whatever they are."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dgcycle._data._readings import EXTREMES
from dgcycle._terms._range import scale_from
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import group_medians, mask_of
from dgcycle.instance import Instance

# Readings within this factor of the anchors' spread are taken to be in the anchors' unit.
_SAME_UNIT = 5.0
_EXACT = 1e-14  # clocks may read many digits more than the lengths


class Corrections(NamedTuple):
    """What is estimated, besides the points, to turn lengths into readings."""

    fit_offset: bool = False
    offset_per: str | None = None
    fit_scale: bool = False

    def __bool__(self) -> bool:
        return any(self)

    def __str__(self) -> str:
        names = ("a fitted offset", f"an offset per {self.offset_per}", "a fitted scale")
        return ", ".join(name for name, applies in zip(names, self, strict=True) if applies)


def offset_owners(edges: Ints, offset_per: str | None) -> Ints:
    """The vertices whose offsets are in each edge's reading, as its row."""
    return edges[:, {None: [], "source": [0], "target": [1], "vertex": [0, 1]}[offset_per]]


class Calibration:
    """A reading is `base`, plus `unit` times its scaled length and the offsets of `offset_of`.

    The parameters are the offsets, and then the logarithm of the scale.
    """

    def __init__(self, instance: Instance, corrections: Corrections) -> None:
        fit_offset, offset_per, fit_scale = self.corrections = corrections
        fit_offset = fit_offset and instance.m > 0
        self._n, self._per, self.fit_scale = instance.n, offset_per, fit_scale
        self.owners: Ints = np.empty(0, dtype=np.intp)
        self.offset_of: Ints = np.broadcast_to(0, (instance.m, int(fit_offset)))
        self.bases: Floats = np.empty(0)  # the part of each offset that is taken off beforehand
        spread = _anchor_spread(instance) if corrections else 0.0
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
            spread = spread or float(np.ptp(instance._given[instance._anchored], axis=0).max())
            self.length = self.unit if 1 / _SAME_UNIT < self.unit / spread < _SAME_UNIT else spread
        self.count = len(self.bases) + fit_scale

    @property
    def names(self) -> list[str]:
        return ["offset"] * len(self.bases) + ["scale"] * self.fit_scale

    @property
    def columns(self) -> Ints | None:
        """The parameters that each edge reads."""
        scale = np.full((len(self.offset_of), int(self.fit_scale)), len(self.bases))
        return np.hstack([self.offset_of, scale]) if self.count else None

    @property
    def base(self) -> Floats | float:
        return self.bases[self.offset_of].sum(axis=1) if self._per else float(self.bases.sum())

    def scale(self, parameters: Floats) -> float:
        return float(scale_from(parameters[len(self.bases)])) if self.fit_scale else 1.0

    def guessed(self, readings: Floats, lengths: Floats) -> Floats:
        """The parameters with which some lengths give about these readings."""
        if not self.fit_scale:
            return self.offsets_in(readings - lengths)
        left = [
            each - self.offsets_in(each)[self.offset_of].sum(axis=1) for each in (readings, lengths)
        ]
        ours, theirs = (float(np.abs(each).mean()) for each in left)
        scale = ours / theirs if ours and theirs else 1.0
        return np.append(self.offsets_in(readings - scale * lengths), math.log(scale))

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
        elif self.corrections.fit_offset:
            fields["offset"] = float(values.sum())
        if self.fit_scale:
            fields["scale"] = self.scale(parameters) * self.unit / self.length
        return fields


def _anchor_spread(instance: Instance) -> float:
    """How far the anchors that one point ranges to typically are from their middle."""
    x = instance._given
    points, anchors = np.vstack([instance.edges, instance.edges[:, ::-1]]).T
    ranged = mask_of(instance.n, instance._anchored)[anchors]
    points, at = points[ranged], x[anchors[ranged]]
    centres = np.zeros(x.shape)
    np.add.at(centres, points, at / np.bincount(points)[points, None])
    return float(np.median(row_norms(at - centres[points]))) if len(at) else 0.0
