"""What is known of positions, and how lengths are read, as terms and limits."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dgcycle._anchoring import given_rows
from dgcycle._model._network import Network
from dgcycle._optimize._problem import BoundedProblem, LeastSquares
from dgcycle._terms._distance import Distances
from dgcycle._terms._geodesic import GeodesicLengths
from dgcycle._terms._position import Positions
from dgcycle._terms._pseudorange import Pseudoranges
from dgcycle._terms._term import Term
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import group_medians
from dgcycle.graph._frameworks import open_coordinates
from dgcycle.instance import Instance
from dgcycle.solvers._ranging._calibration import Calibration


class RangingModel:
    """All is in the solver's units."""

    def __init__(
        self, instance: Instance, calibration: Calibration, origin: Floats, noise_unit: float
    ) -> None:
        self.calibration, self._origin, self._noise_unit = calibration, origin, noise_unit
        self._placement = placement = instance._placement
        self.outer_limits = placement.limits(instance.n, instance.dim)
        self.outer_limits[:, instance.anchor_indices] = instance.anchor_positions
        self.limits = (self.outer_limits - origin) / calibration.length
        self.given = (given_rows(instance) - origin) / calibration.length

    @cached_property
    def anchored(self) -> Mask:
        """The anchors, fixed or soft."""
        return np.isfinite(self.given.sum(axis=1))

    def least_squares(self, network: Network) -> LeastSquares:
        calibration = self.calibration
        scale_at = len(calibration.bases) if calibration.fit_scale else None
        terms = [self.readings(network, calibration.offset_of, scale_at), *self._soft_anchors]
        return BoundedProblem(
            terms, self.limits, parameters=calibration.names, sparsity=network._sparsity
        )

    def readings(self, network: Network, offset_of: Ints, scale_at: int | None = None) -> Term:
        if self._placement.chart is None and scale_at is None and offset_of.shape[1] < 2:
            return network.readings(offset_of)
        bounds = network.lower, network.upper, network.weights
        return Pseudoranges(self._lengths(network), *bounds, offset_of, scale_at)

    def lengths(self, network: Network, x: Floats) -> Floats:
        return self._lengths(network).measure(x, np.empty(0)).residuals

    def corrected(self, network: Network, parameters: Floats, x: Floats | None = None) -> Network:
        """The network of the lengths that the readings stand for; near `x`, of flat ones."""
        scale = self.calibration.scale(parameters)
        offsets = parameters[self.calibration.offset_of].sum(axis=1)
        if x is not None and self._placement.chart:
            offsets = offsets + scale * (self.lengths(network, x) - edge_lengths(x, network.edges))
        lower = (network.lower - offsets) / scale
        upper = lower if network.exact else (network.upper - offsets) / scale
        weights = np.ones(network.m) if network.weights is None else network.weights
        return replace(network, lower=lower, upper=upper, weights=weights * scale**2)

    def parameters_at(self, network: Network, x: Floats) -> Floats:
        """A robust guess at the parameters, for a start that came without them."""
        gaps = network.lower - self.lengths(network, x)
        return np.append(self.calibration.offsets_in(gaps), [0.0] * self.calibration.fit_scale)

    @cached_property
    def unknowns(self) -> int:
        """How many readings a fit can satisfy whatever they say."""
        return open_coordinates(self.given) + len(self.calibration.names)

    def own_clocks(self, network: Network) -> Ints:
        """For each vertex, an offset that is in all of its readings and in no others; or −1."""
        offset_of, clocks = self.calibration.offset_of, np.full(network.n, -1)
        readers = np.bincount(offset_of.ravel())
        for column in offset_of.T:
            for ends in network.edges.T:
                alike = readers[column] == network.degree[ends]
                clocks[ends[alike]] = column[alike]
        has_it = (offset_of[:, None, :] == clocks[network.edges][:, :, None]).any(axis=2)
        clocks[network.edges[~has_it]] = -1
        return clocks

    def events(self, network: Network) -> Mask:
        """The vertices with clocks of their own; if all have, the side with fewer readings."""
        events = self.own_clocks(network) >= 0
        if self.calibration.offset_of.shape[1] > 1:
            used, number = np.unique(network.edges.ravel(), return_inverse=True)
            around = group_medians(number, network.degree[network.edges[:, ::-1].ravel()] * 1.0)
            events[used] &= network.degree[used] < around
        return events

    def separate(self, network: Network) -> bool:
        """Whether all the free points range only to anchors."""
        return bool(self.anchored.any() and self.anchored[network.edges].any(axis=1).all())

    def independent(self, network: Network) -> bool:
        """Whether each free point is a problem of its own, with any offset that it has."""
        clocks = self.own_clocks(network)[~self.anchored]
        shared = len(self.calibration.names) - len(np.unique(clocks[clocks >= 0]))
        return self.separate(network) and not shared and not self._soft_anchors

    def _lengths(self, network: Network) -> Term:
        if chart := self._placement.chart:
            return GeodesicLengths(network.edges, chart, self._origin, self.calibration.length)
        zeros = np.zeros(network.m)
        return Distances(network.n, network.edges, zeros, zeros)

    @cached_property
    def _soft_anchors(self) -> list[Term]:
        if (known := self._placement.known) is None or not known.sigmas.any():
            return []
        rows, axes = np.nonzero(known.sigmas)
        vertices = known.vertices[rows]
        weights = (self.calibration.length / self._noise_unit / known.sigmas[rows, axes]) ** 2
        return [Positions(vertices, axes, self.given[vertices, axes], weights)]
