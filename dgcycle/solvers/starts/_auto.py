"""The sources of starts: the paper's random ones, and those that are computed from the model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._descent import ROUGH, Fit
from dgcycle._terms._losses import Loss
from dgcycle._terms._noise import typical
from dgcycle._util._geometry import into_frame, rigid_motion
from dgcycle._util._support import Floats
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._fitting import rough_fit, rough_model_fit
from dgcycle.solvers._protocols import Attempt, FullStart, Problem, Start, StartPoint
from dgcycle.solvers._resection import placed_alone
from dgcycle.solvers._symptoms import Hints
from dgcycle.solvers.starts._annealing import annealed
from dgcycle.solvers.starts._incremental import IncrementalStart
from dgcycle.solvers.starts._layout import Blocks, Layout, side_by_side
from dgcycle.solvers.starts._lifting import random_layout
from dgcycle.solvers.starts._offsets import events_of, guesses, receiver_network, trims
from dgcycle.solvers.starts._orientation import turned_into_place

_PASSES_TO_BEGIN, _PASSES_TO_ARRANGE = 5, 3
_WORK_FOR_GUESSES = 1.0  # in nominal seconds
_AGREE = 1e-3  # two guesses whose fits are this close have found one minimum
_RELAYOUTS, _OFFSET_CONVERGED = 2, 0.1  # in typical lengths
_MANY_SPARE, _EXPLAINED = 1000, 0.02  # rows, and their median error in typical lengths
_GUESS_EVERY = 3  # starts, in case the events lie so that their differences mislead
_IN_SPACE_EVERY = 4  # starts, in case steep edges spoil the layout in the plan
_MOST_ANCHORS = 100  # that measure a layout's scale
_MANY_ROWS, _STARTS_FOR_SHARED = 200, 4  # separate points with fewer rows get so many starts
_FIRST_NOISE = 0.05  # in typical lengths, for a robust loss before any fit has shown the noise
_STRAINED = 0.1  # in typical lengths: a restraint that is this far off calls for annealing


@dataclass(frozen=True, kw_only=True)
class Draft(FullStart):
    """A start that was computed from the model, with what was learnt on the way."""

    hints: Hints
    blocks: Blocks | None = None
    arranged: bool = False  # whether its components were only put side by side
    biconnected: bool = False
    stitched: bool = False  # a neck may be mirrored, which only another start can show
    exhaustive: bool = False  # no other start would find a better minimum


@dataclass(frozen=True)
class RandomStart:
    """Uniform points in a box that could hold them, and uniform edge vectors within ±d."""

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        instance, model, rng = problem.instance, problem._model, attempt.rng
        half_side = model.length * instance.n ** (1 / instance.dim) / 2
        x = rng.uniform(-half_side, half_side, (instance.n, instance.dim)) + model.origin
        x = np.where(np.isnan(given := instance._given), x, given)
        if model.calibration.count:  # the readings then say little about the lengths
            return StartPoint(x, init="random")
        y = rng.uniform(-1, 1, (instance.m, instance.dim)) * instance.distances[:, None]
        return StartPoint(x, y, init="random")


@dataclass(frozen=True, kw_only=True)
class ConstructedStart:
    buildup: bool
    adaptive: bool  # choose among all methods, and let repair follow
    varied: bool = False  # these tend to agree, so for an ensemble every other layout is random

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        return _Construction(self, problem._model, attempt, problem._model.given).start()


AUTOMATIC = ConstructedStart(buildup=True, adaptive=True)


@dataclass(frozen=True)
class GivenStart:
    """The user's points first, with those that they lack placed among them. Then other starts."""

    then: Start

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint | Floats:
        if attempt.index or problem._start is None:
            return self.then.propose(problem, attempt)
        model, work = problem._model, 0.0
        x = model.inward(problem._start)
        if np.isnan(x).any():
            x[np.isnan(x.sum(axis=1))] = model.given[np.isnan(x.sum(axis=1))]
            start = _Construction(AUTOMATIC, model, attempt, x).start()
            x, work = model.inward(start.x), start.work
        return Draft(
            model.outward(x),
            problem._start_vectors,
            init="given",
            work=work,
            parameters=model.parameters_at(x),
            hints=Hints(attempt.index),
            repairable=getattr(self.then, "adaptive", False) and not _is_annealed(model),
        )


def laid_out(model: Model, parameters: Floats, attempt: Attempt) -> Floats:
    """Points in the data's units, for parameters that are known well enough."""
    construction = _Construction(AUTOMATIC, model, attempt, model.given)
    return model.outward(construction._laid_out(parameters).x)


def _is_annealed(model: Model) -> bool:
    """Whether restraints, and not edges, give the shape."""
    return model.restraints is not None and not model.network.braced


class _Candidate(NamedTuple):
    x: Floats
    parameters: Floats
    layout: Layout


class _Construction:
    """Guess the unknowns, lay out the lengths that they leave, and turn that into place."""

    def __init__(
        self, method: ConstructedStart, model: Model, attempt: Attempt, given: Floats
    ) -> None:
        self._method, self._model, self._index, self._given = method, model, attempt.index, given
        self._budget, self._hints = attempt._budget(model), Hints(attempt.index)
        self._anchors = np.flatnonzero(~np.isnan(given.sum(axis=1)))
        self._separate = model.separate & ~mask_of(model.n, self._anchors) & method.adaptive
        self._random = method.varied and attempt.index % 2 == 1 and model.restraints is None
        self._separate &= not (self._random or _is_annealed(model))
        self._large = model.instance.m - model.unknowns > _MANY_SPARE and not model.all_separate
        self._loss = Loss("cauchy" if model.loss == "huber" else model.loss, _FIRST_NOISE)

    def start(self) -> StartPoint:
        model, budget = self._model, self._budget
        if model.network.huge and budget.runs_out(_PASSES_TO_BEGIN, model.instance.m * model.dim):
            return StartPoint(model.outward(np.nan_to_num(self._given)), init="none")
        x, parameters, layout = self._best(self._candidates())
        searched = model.all_separate and self._separate.any() and not model.user.opaque
        plain = not (model.calibration.count or model.measurements.ill_conditioned)
        finished = model.loss == "squared" and (
            (searched and model.independent) or (plain and (layout.polished or layout.by_mds))
        )
        finished |= "annealed" in layout.used or self._random
        settled = model.rows > _MANY_ROWS or self._index + 1 >= _STARTS_FOR_SHARED
        return Draft(
            model.outward(x),
            offset=model.calibration.outward(parameters).get("offset"),
            init="+".join(sorted(layout.used)),
            work=budget.work,
            parameters=parameters,
            hints=self._hints,
            blocks=layout.blocks
            if layout.blocks and layout.blocks.network is model.network
            else None,
            arranged=True,
            repairable=self._method.adaptive and not finished,
            biconnected=layout.biconnected,
            exhaustive=bool(searched and (model.independent or settled) and not model.restraints),
            stitched=layout.stitched,
        )

    def _best(self, candidates: Iterator[_Candidate]) -> _Candidate:
        """Fit each, and lay the best out again until its offset converges."""
        model, budget = self._model, self._budget
        if not (model.calibration.count or model.user.terms) or (
            model.independent and not model.user.opaque
        ):
            return next(candidates)
        fits: list[tuple[Fit, _Candidate]] = []
        # Among few tags two guesses can agree on a plateau, where the offset makes no difference.
        enough = 2 + (
            model.all_separate and model.rows <= _MANY_ROWS and bool(model.calibration.count)
        )

        def fitted(candidate: _Candidate) -> bool:
            """Whether to go on."""
            fit = rough_model_fit(model, candidate.x, candidate.parameters, budget)
            fits.append((fit, candidate))
            fits.sort(key=lambda pair: pair[0].merit)
            same = sum(each.merit <= (1 + _AGREE) * fits[0][0].merit for each, _ in fits)
            return not (
                same >= enough
                or self._explains(fit, candidate)
                or fit.point.largest_error <= budget.goal
                or budget.expired
            )

        going = True
        for candidate in candidates:
            if not (going := fitted(candidate)) or budget.work > _WORK_FOR_GUESSES:
                break
        for _ in range(_RELAYOUTS if going and model.calibration.count and model.instance.m else 0):
            fit, guess = fits[0]
            before, after = (
                model.lengths(each).lower for each in (guess.parameters, fit.point.parameters)
            )
            if (
                np.abs(after - before).mean() < _OFFSET_CONVERGED
                or "differences" in guess.layout.used
            ):
                break
            if not fitted(self._laid_out(fit.point.parameters)) or fits[0][0] is fit:
                break
        fit, candidate = fits[0]
        return candidate._replace(x=fit.point.x, parameters=fit.point.parameters)

    def _explains(self, fit: Fit, candidate: _Candidate) -> bool:
        """Whether a large network's offsets must be about right. Any folds are for repair."""
        close = typical(np.abs(fit.point.residuals)) < _EXPLAINED
        return self._large and close and "differences" not in candidate.layout.used

    def _candidates(self) -> Iterator[_Candidate]:
        model, index = self._model, self._index
        tried = guesses(model, index, self._budget.rng)
        if index and self._large and model.calibration.count:  # it needs other layouts, not offsets
            tried = [guesses(model, 0, self._budget.rng)[0], *tried]
        if (
            len(model.calibration.owners)
            and model.instance.m
            and not model.all_separate
            and (not index or index % _GUESS_EVERY)
        ):
            for candidate in self._from_differences(tried[0]):
                yield candidate
                if index:
                    return
        for parameters in tried:
            grows = model.user.opaque or (model.user.terms and not model.all_separate)
            if grows and (index % 2 or not model.distances_suffice):
                yield from self._incremental(parameters)
            yield self._laid_out(parameters)

    def _layout(self) -> Layout:
        options = {"buildup": self._method.buildup, "adaptive": self._method.adaptive}
        return Layout(self._model, self._index, self._budget, self._hints, **options)

    def _laid_out(self, parameters: Floats) -> _Candidate:
        model, layout, separate = self._model, self._layout(), self._separate
        x = np.nan_to_num(self._given)
        if len(self._anchors) + separate.sum() < model.n:
            network = model.lengths(parameters)
            if separate.any():
                network = network.only(separate[network.edges].sum(axis=1) == 0)
            x, parameters = self._placed(layout, network, parameters)
        parameters = model.with_user_unknowns(x, parameters)
        if separate.any():
            layout.used.add("lateration")
            x[separate] = np.nan_to_num(self._given[separate])
            alone = np.flatnonzero(separate)
            x, parameters = placed_alone(
                model, model.inside(x), parameters, alone, self._loss, self._budget
            )
        return _Candidate(x, parameters, layout)

    def _placed(
        self, layout: Layout, network: Network, parameters: Floats
    ) -> tuple[Floats, Floats]:
        """Also the parameters, with the scale that the anchors give to a layout without them."""
        model, budget = self._model, self._budget
        if model.calibration.fit_scale and network.m:
            scale = self._scale_of(network)
            network = replace(network, lower=(lengths := network.lower / scale), upper=lengths)
            parameters = parameters.copy()
            parameters[model.calibration.count - 1] += math.log(scale)
        anneals = self._method.adaptive and model.restraints is not None
        if not anneals or (model.network.braced and self._index % 2 == 0):
            x = self._from_lengths(layout, network.estimates())
            x = turned_into_place(model, x, self._given, parameters, budget.rng)
            if not anneals or self._restraints_nearly_hold(x, network):
                return x, parameters
        layout.used, layout.blocks, layout.stitched = {"annealed"}, None, False
        return annealed(model, network, self._given, budget), parameters

    def _from_lengths(self, layout: Layout, network: Network) -> Floats:
        model, budget, anchors, x = self._model, self._budget, self._anchors, self._given.copy()
        axes = model.plan_axes | ((self._index + 1) % _IN_SPACE_EVERY == 0)
        network = network if axes.all() else model.in_plan(network)
        if len(anchors):
            network = replace(network, pinned=mask_of(model.n, anchors))
        positions = x[anchors][:, axes]
        if self._random:
            layout.used |= {"random", "lifted"}
            found = random_layout(replace(network, pinned=None), budget, model.loss)
            found = into_frame(found, anchors, positions)
        else:
            found = layout.anchored(network, anchors, positions)
        if layout.connected and not len(anchors):
            found = found - found.mean(axis=0)
        elif not network.huge or budget.can_afford(_PASSES_TO_ARRANGE, network.m * network.dim):
            x[:, axes] = apart = side_by_side(network, found)
            fits = model.limits is None or np.array_equal(x, x.clip(*model.limits))
            found = apart if fits else side_by_side(network, found, gap=None)
        x[:, axes] = found
        return x

    def _restraints_nearly_hold(self, x: Floats, network: Network) -> bool:
        """Edges that fix the shape give it sooner, and more surely, than annealing does."""
        model = self._model
        if self._separate.any():
            return True
        errors = model.restraint_errors(model.outward(x))[0] / model.length
        return bool(errors.max() <= max(_STRAINED, network.largest_error(x)))

    def _scale_of(self, network: Network) -> float:
        anchors = self._anchors[network.degree[self._anchors] > 0][:_MOST_ANCHORS]
        if len(anchors) < 2:
            return 1.0
        free = self._layout().free(replace(network, pinned=None))
        free = rough_fit(replace(network, pinned=None), free, self._budget, self._model.loss).x
        found, known = pdist(free[anchors]), pdist(self._given[anchors])
        usable = (found > 0) & (known > 0)
        return float(np.median(found[usable] / known[usable])) if usable.any() else 1.0

    def _from_differences(self, parameters: Floats) -> Iterator[_Candidate]:
        """Lay out the receivers alone, and then place each event among them."""
        model, budget, events = self._model, self._budget, events_of(self._model)
        unknown = np.isnan(self._given)
        for trim in trims(self._index, budget.rng):
            receivers = receiver_network(model.lengths(parameters), events, trim, budget.rng)
            if receivers is None:
                return
            x, scaled = self._placed(layout := self._layout(), receivers, parameters)
            x = receivers.relaxed(x, budget, precision=ROUGH).x if not len(self._anchors) else x
            x = model.inside(np.where(events[:, None] & unknown, x[~events].mean(axis=0), x))
            layout.used, layout.biconnected = {"differences", "lateration"}, False
            alone = np.flatnonzero(events & unknown.any(axis=1))
            yield _Candidate(*placed_alone(model, x, scaled, alone, self._loss, budget), layout)

    def _incremental(self, parameters: Floats) -> Iterator[_Candidate]:
        """From the anchors outwards. If they leave a choice, also freely, and then onto them."""
        model, budget, given, anchors = self._model, self._budget, self._given, self._anchors
        layout = self._layout()
        layout.used.add("incremental")
        grown = IncrementalStart(model, given, parameters, self._loss, budget).run()
        yield _Candidate(model.inside(grown.x), grown.parameters, layout)
        if grown.guesses and len(anchors):
            nothing = np.full(given.shape, np.nan)
            x = (
                IncrementalStart(model.unanchored(), nothing, parameters, self._loss, budget)
                .run()
                .x
            )
            anchors = anchors[model.degree[anchors] > 0]
            if not model.instance.m and len(anchors) > 1:
                x *= (
                    pdist(given[anchors[:_MOST_ANCHORS]]).sum()
                    / pdist(x[anchors[:_MOST_ANCHORS]]).sum()
                )
            if len(anchors):
                rotation, shift = rigid_motion(x[anchors], given[anchors], reflection=False)
                x = np.where(np.isnan(given), x @ rotation + shift, given)
            yield _Candidate(model.inside(x), model.with_user_unknowns(x, parameters), layout)
