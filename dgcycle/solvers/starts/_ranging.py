"""Starts for a ranging model: guess the offsets and the scale, and lay out what they leave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial.distance import pdist

from dgcycle._model._network import Network
from dgcycle._util._support import Floats
from dgcycle.errors import SolverError
from dgcycle.instance import Instance
from dgcycle.solvers._protocols import Attempt, Problem, Start, StartPoint
from dgcycle.solvers._ranging._fit import Calibrated, Fitter
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers.starts._clocks import receiver_network
from dgcycle.solvers.starts._known_coordinates import plan_of, turned_into_place
from dgcycle.solvers.starts._non_edges import Hints

# Guesses at the shortest edge, in typical lengths, and at the scale. The first start tries these,
# as far as its work allows, and later ones draw their own.
_SHORTEST_EDGES, _SHORTEST_LOG_RANGE = (0.15, 1.0), (-3.0, 1.5)
_LOG_SCALES, _LOG_SCALE_RANGE = (0.0, -0.5, 0.5, -1.2, 1.2), (-1.5, 1.5)
_TRIMS, _TRIM_RANGE = (0.15, 0.03), (0.0, 0.25)
_MANY_EDGES, _SEPARATE_STARTS = 200, 4  # with fewer edges, separate points get so many starts
_GUESS_EVERY = 3  # starts, in case the events lie so that their differences mislead
_MOST_ANCHORS = 100  # that measure a layout's scale
_IN_SPACE_EVERY = 4  # starts, in case steep edges spoil the layout in the plan
_WORK_FOR_GUESSES = 1.0  # in nominal seconds
_PLAUSIBLE_OFFSET = 3.0  # typical lengths: readings that lie further out are no distances


@dataclass(frozen=True)
class RangingStart:
    """`plain` lays out networks of plain lengths."""

    plain: Start

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        return _Search(self.plain, problem, attempt).start()


class _Search:
    def __init__(self, plain: Start, problem: Problem, attempt: Attempt) -> None:
        self._plain, self._problem, self._attempt = plain, problem, attempt
        self._fitter = fitter = Fitter(problem, Scaled.of(problem).budget(attempt))
        self._model, self._network, self._budget = fitter.model, fitter.network, fitter.budget
        self._free, self._separate = ~self._model.anchored, self._model.separate(self._network)
        self._independent = self._model.independent(self._network)

    def start(self) -> StartPoint:
        fitter, budget, fits = self._fitter, self._budget, []
        for x, parameters in self._candidates():
            fits.append(fitter.fitted(x, parameters))
            done = fits[-1].point.largest_error <= budget.goal
            if done or self._independent or budget.expired or budget.work > _WORK_FOR_GUESSES:
                break
        best = min(fits, key=lambda fit: fit.merit).point
        return Calibrated(
            fitter.scaled.outward(best.x),
            parameters=best.parameters,
            init="resection" if self._separate else "ranging",
            work=budget.work,
            hints=Hints(self._attempt.index),
            exhaustive=self._is_last,
            placed=self._independent and self._problem.loss == "squared",
        )

    @property
    def _is_last(self) -> bool:
        """Separate points have had a global search each, and many soon settle what they share."""
        if self._independent and self._problem.loss == "squared":
            return True
        many = self._network.m > _MANY_EDGES
        return self._separate and (many or self._attempt.index + 1 >= _SEPARATE_STARTS)

    def _candidates(self) -> Iterator[tuple[Floats, Floats]]:
        return self._for_separate_points() if self._separate else self._for_a_network()

    def _for_separate_points(self) -> Iterator[tuple[Floats, Floats]]:
        model, scales = self._model, [np.empty(0)]
        if model.calibration.fit_scale:
            drawn = [self._budget.rng.uniform(*_LOG_SCALE_RANGE)]
            scales = [np.array([one]) for one in (drawn if self._attempt.index else _LOG_SCALES)]
        x = np.nan_to_num(model.given).clip(*model.limits)
        for offsets, scale in product(self._offsets(), scales):
            yield self._fitter.placed(x, np.append(offsets, scale), self._free)

    def _for_a_network(self) -> Iterator[tuple[Floats, Floats]]:
        model, index = self._model, self._attempt.index
        guesses = [np.append(own, [0.0] * model.calibration.fit_scale) for own in self._offsets()]
        if not index or index % _GUESS_EVERY:
            for candidate in self._from_differences(guesses[0]):
                yield candidate
                if index:
                    return
        for parameters in guesses:
            yield self._layout(model.corrected(self._network, parameters), parameters)

    def _offsets(self) -> list[Floats]:
        """Guesses: no offsets, the same for all, and each such that its shortest edge is short."""
        calibration, lower, rng = self._model.calibration, self._network.lower, self._budget.rng
        if not (width := calibration.offset_of.shape[1]):
            return [np.empty(0)]
        first, guesses = not self._attempt.index, []
        none = -calibration.bases / calibration.unit
        shortest = (lower - none[calibration.offset_of].sum(axis=1)).min()
        if 0 <= shortest < _PLAUSIBLE_OFFSET:
            guesses.append(none)
        for edge in _SHORTEST_EDGES if first else [np.exp(rng.uniform(*_SHORTEST_LOG_RANGE))]:
            if np.ptp(none) < _PLAUSIBLE_OFFSET and len(none) > 1:
                guesses.append(none - none.mean() - edge / width)
            guesses.append(np.full(len(none), -edge / width))
        return guesses if first else [guesses[rng.integers(len(guesses))]]

    def _from_differences(self, parameters: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Lay out the receivers alone, and then place each event among them."""
        model, network, rng = self._model, self._network, self._budget.rng
        events = model.events(network)
        for trim in _TRIMS if not self._attempt.index else [rng.uniform(*_TRIM_RANGE)]:
            corrected = model.corrected(network, parameters)
            if (receivers := receiver_network(corrected, events, trim, rng)) is None:
                return
            x, scaled = self._layout(receivers, parameters)
            x = np.where(events[:, None] & np.isnan(model.given), x[~events].mean(axis=0), x)
            yield self._fitter.placed(x.clip(*model.limits), scaled, events & self._free)

    def _layout(self, network: Network, parameters: Floats) -> tuple[Floats, Floats]:
        """Also the parameters, with the scale that the anchors give to a layout without them."""
        model, x = self._model, self._model.given.copy()
        if model.calibration.fit_scale:
            scale = self._scale_of(network)
            lengths = network.lower / scale
            network = replace(network, lower=lengths, upper=lengths)
            parameters = np.append(parameters[:-1], parameters[-1] + np.log(scale))
        in_plan = (self._attempt.index + 1) % _IN_SPACE_EVERY
        network, axes = plan_of(network, x if in_plan else np.full(x.shape, np.nan))
        x[:, axes] = self._plain_layout(network, x[:, axes])
        return turned_into_place(x, model.given, model.limits, self._budget.rng), parameters

    def _scale_of(self, network: Network) -> float:
        given = self._model.given
        anchors = np.flatnonzero(self._model.anchored & (network.degree > 0))[:_MOST_ANCHORS]
        free = self._plain_layout(network, np.full(given.shape, np.nan))
        found, known = pdist(free[anchors]), pdist(given[anchors])
        usable = (found > 0) & (known > 0)
        return float(np.median(found[usable] / known[usable])) if usable.any() else 1.0

    def _plain_layout(self, network: Network, given: Floats) -> Floats:
        """One start of the default strategy, with its repair, on the vertices that have edges."""
        from dgcycle.solvers._matrix_free import MatrixFree
        from dgcycle.solvers._stream import Job

        x, attempt = np.nan_to_num(given), self._attempt
        if not network.m:
            return x
        used, ends = np.unique(network.edges, return_inverse=True)
        instance = Instance(
            ends.reshape(-1, 2),
            dim=network.dim,
            lower=network.lower.clip(0),
            upper=np.where(network.bounded, network.upper.clip(0), np.inf),
            weights=network.weights,
            anchors={at: row for at, row in enumerate(given[used]) if not np.isnan(row).any()},
        )
        loss = "squared" if self._problem.loss == "squared" else "cauchy"
        problem = Problem(instance=instance, tolerance=self._budget.goal, loss=loss)
        solver, seed = MatrixFree().prepare(problem, None), int(attempt.rng.integers(2**32))
        outcome = Job(problem, self._plain, solver, seed, attempt.deadline).run(attempt.index)
        if outcome.solution is None:
            raise SolverError(str(outcome.record.error))
        self._budget.work += outcome.work
        x[used] = outcome.solution.x
        return x
