"""Decide what can be decided about an instance, and report what cannot."""

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dgcycle._model._model import Model
from dgcycle._model._movement import with_movement
from dgcycle._model._options import check_instance, model_of, takes_sigmas, without_strays
from dgcycle._optimize._budget import deadline_for, seconds_left
from dgcycle._results._comparison import compare
from dgcycle._results._error_bars import Uncertainty, error_bars_of, spare_readings
from dgcycle._results._summary import flips_in_words, is_ordinary, typical_noise, verdict
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._util._arguments import random_generator
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask, Seed
from dgcycle._util._wording import html_table, listed, shown
from dgcycle.diagnostics._appraisal import (
    DistancesAlone,
    distances_alone,
    doubts_about_parameters,
    free_to_turn,
    loose_vertices,
    not_held,
)
from dgcycle.diagnostics._feasibility._certificate import (
    Certificate,
    allowances,
    for_proofs,
    out_of_limits,
    plain,
    proof_tolerance,
    widened,
)
from dgcycle.diagnostics._feasibility._cycles import violated_cycle
from dgcycle.diagnostics._feasibility._embedding import decide_on_line, unfit_clique
from dgcycle.diagnostics._feasibility._stresses import refuting_stress
from dgcycle.diagnostics._noise_model import with_estimated_noise
from dgcycle.diagnostics._rigidity import _witnesses
from dgcycle.diagnostics._rigidity._determined import Determination
from dgcycle.diagnostics._rigidity._framework import Framework, framework_of, realized_at, retried
from dgcycle.diagnostics._rigidity._rank_tests import RankTests
from dgcycle.diagnostics._rigidity._trilateration import Rigidity, generic_rigidity
from dgcycle.diagnostics._rigidity._witnesses import why_not_unique
from dgcycle.diagnostics._selection._choosing import chosen
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.diagnostics._uncertainty._analysis import FLOPS_UNASKED, propagated, with_error_bars
from dgcycle.graph._arrays import component_of, mask_of
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Deadline, Multistart, Problem
from dgcycle.solvers._multistart import Shapes, distinct_solutions, prepared, run_by, whole_seed

_WORDS = {True: "yes", False: "no", None: "not decided"}

_SHARE_FOR_CHOOSING = 0.4  # of a time limit
_SHOWS_ITS_NOISE = 5  # spare readings; with fewer, a wild one could pass for the noise
_RIVAL_STARTS = 8  # of a search for a second realization of the whole model


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Report:
    """The findings of :func:`~dgcycle.check`. A verdict of None means "not decided"."""

    feasible: bool | None
    """True only with a realization in `result`, and False only with a `certificate`. Where sigmas
    are stated, a fit within five of them is a realization."""
    certificate: Certificate | None
    proof_tolerance: float
    """How far off a proof allows each distance to be."""
    unique: bool | None
    """Whether there is only one realization: in the anchors' frame, or else up to moving and
    mirroring the whole."""
    reason: str
    """What the verdict on uniqueness rests on."""
    undetermined: tuple[Hashable, ...]
    """The labels not shown to be fixed, relative to the anchors or else to the largest
    uniquely determined part."""
    components: int
    degrees_of_freedom: int | None
    """Independent motions that change the shape, for generic points. Here and in the next two
    fields every edge counts as one length, and the anchors as one rigid body. They speak of the
    graph of distances alone, and along only those axes that are not known of every vertex."""
    locally_rigid: bool | None
    globally_rigid: bool | None
    error_probability: float
    """A bound on the chance that a random rank test made the graph seem less rigid than it is.
    A verdict of rigid is certain."""
    result: Result
    """The realization, or else the best fit, that was examined."""
    _by_sigmas: bool = False  # whether stated sigmas set how far off each distance may be
    _own_sigmas: bool = False  # whether those are only the noise that the readings show
    _beyond_the_graph: bool = False  # whether the model has more than generic rigidity can see
    _errors: Uncertainty | None = None

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain JSON values."""
        instance, errors = self.result.instance, self._errors
        tested = errors and errors.p_value is not None and not self._own_sigmas
        choice = self.result.choice
        return {
            "feasible": self.feasible,
            "certificate": None if self.certificate is None else self.certificate.to_dict(),
            "unique": self.unique,
            "undetermined": [plain(label) for label in self.undetermined],
            "reason": self.reason,
            "components": self.components,
            "degrees_of_freedom": self.degrees_of_freedom,
            "locally_rigid": self.locally_rigid,
            "globally_rigid": self.globally_rigid,
            "error_probability": self.error_probability,
            "n": instance.n,
            "m": instance.m,
            "dim": instance.dim,
            "lde": self.result.lde,
            "tolerance": self.result.tolerance,
            "proof_tolerance": self.proof_tolerance,
            **({"sigma0": errors.sigma0, "p_value": errors.p_value} if errors and tested else {}),
            **({"choice": choice.to_dict()} if choice else {}),
        }

    def __str__(self) -> str:
        lines = (
            textwrap.fill(
                text,
                100,
                initial_indent=f"{name:<14}",
                subsequent_indent=" " * 14,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for name, text in self._rows()
        )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return (
            f"Report(feasible={self.feasible}, unique={self.unique}, "
            f"undetermined={len(self.undetermined)} of {self.result.instance.n})"
        )

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        result, instance = self.result, self.result.instance
        anchors = len(instance.anchor_indices)
        size = f"n = {instance.n:,}, m = {instance.m:,}, K = {instance.dim}"
        size += f", anchors = {anchors:,}" * bool(anchors) + f", components = {self.components:,}"
        size = ", ".join([size, *instance._other_terms])
        amount = result._units.reading
        allowed, off_by = f"tolerance {amount(result.tolerance)}", amount(self.proof_tolerance)
        if self._by_sigmas:
            off_by = f"{OUTLIER_DEVIATIONS:g} standard deviations"
            off_by += " of the noise that the readings show" * self._own_sigmas
            allowed += f", or {off_by} if that is more"
        others = result._restraint_errors.max(initial=0.0), result._observation_error
        fit = f"largest error {amount(max(result.lde, *others))} ({allowed})"
        if instance.readings > instance.m:
            fit += ", once each pair's repeated readings are merged"
        evidence = {
            True: f"a realization was found, with {fit}",
            False: f"not even with each distance off by {off_by}",
            None: f"no proof was found, and the best fit has {fit}",
        }
        rows = [
            ("instance", f"{shown(instance.name)}: {size}" if instance.name else size),
            *(result.choice._rows("solve with") if result.choice else ()),
            ("feasible", f"{_WORDS[self.feasible]}: {evidence[self.feasible]}"),
        ]
        if self.certificate is not None:
            rows.append(("certificate", f"{self.certificate.kind}: {self.certificate}"))
        if self._errors and not self._own_sigmas and (words := verdict(self._errors)):
            rows.append(("fit", words))
        rows.append(("unique", f"{_WORDS[self.unique]}: {self.reason}"))
        if self.undetermined:
            base = "the anchors" if anchors else "the largest determined part"
            count = f"{len(self.undetermined):,} of {instance.n:,}"
            rows.append(
                ("undetermined", f"{count}, relative to {base}: {listed(self.undetermined)}")
            )
        freedom = _WORDS[None] if self.degrees_of_freedom is None else self.degrees_of_freedom
        doubt = f"at most {self.error_probability:.1g}" if self.error_probability else "0"
        if (not instance.m and instance.observations) or instance._tracks:
            return rows
        generic = (
            f"local: {_WORDS[self.locally_rigid]}; global: {_WORDS[self.globally_rigid]}; "
            f"internal degrees of freedom: {freedom} (for generic points"
            + ", with intervals taken as exact" * instance.has_intervals
            + ", by the distances alone" * self._beyond_the_graph
            + f"; chance of error {doubt})"
        )
        return [*rows, ("rigidity", generic)]


def check(
    instance: Instance,
    *,
    tolerance: float | None = None,
    seed: Seed = None,
    time_limit: float | None = None,
    auto: bool = False,
    fit_offset: bool | None = None,
    offset_per: str | None = None,
    fit_scale: bool | None = None,
    sigma: float | None = None,
    relative_sigma: float | None = None,
    box: Any = None,
    soft_anchors: Any = False,
    smooth: bool = False,
    acceleration: float | None = None,
    still: Any = None,
) -> Report:
    """Say whether an instance has a realization, and whether it has only one.

    Parameters
    ----------
    instance : Instance
    tolerance : float, optional
        How far off each distance may be, in the data's units. The default is 2e-5 times the
        median distance, and proofs then also allow for the rounding that the data shows.
        With sigmas, the default also allows each distance five of its standard deviations.
    seed : int or numpy.random.Generator, optional
    time_limit : float, optional
        Seconds after which what is still undecided stays None. The solve gets half of them.
    auto : bool
        Check under the model that :func:`solve` would choose. Where the readings state no noise,
        that which they show takes the place of sigmas.
    fit_offset, offset_per, fit_scale, sigma, relative_sigma, box, soft_anchors, smooth, \
acceleration, still
        As for :func:`solve`.

    Returns
    -------
    Report

    Examples
    --------
    >>> rows = [("a", "b", 3), ("b", "c", 4), ("a", "c", 5), ("c", "d", 1)]
    >>> report = check(Instance.from_edges(rows, dim=2), seed=0)
    >>> report.feasible, report.unique, report.undetermined
    (True, False, ('d',))
    >>> rows[2] = ("a", "c", 8)
    >>> print(check(Instance.from_edges(rows, dim=2), seed=0).certificate)
    a and c must be at least 8 apart, but the path a - b - c is at most 3 + 4 = 7 long.
    """
    check_instance(instance, "check")
    instance = with_movement(instance, smooth=smooth, acceleration=acceleration, still=still)
    deadline = deadline_for(time_limit)
    options = {
        "tolerance": tolerance,
        "fit_offset": fit_offset,
        "offset_per": offset_per,
        "fit_scale": fit_scale,
        "sigma": sigma,
        "relative_sigma": relative_sigma,
        "box": box,
        "soft_anchors": soft_anchors,
    }

    def pose(instance: Instance, options: dict[str, Any]) -> Problem:
        return with_estimated_noise(Problem._of(model_of(instance, **options)), deadline)

    if not auto or instance.has_intervals:
        return _Check(pose(instance, options)._model, seed, deadline).report()
    seed, limit = whole_seed(seed), deadline._share(_SHARE_FOR_CHOOSING)
    fit = chosen(instance, options, pose, partial(run_by, limit, seed=seed), limit).result
    own = _estimated_sigmas(fit) if tolerance is None and sigma is relative_sigma is None else {}
    if fit.choice:
        options |= {k: v for k, v in fit.choice.options.items() if "sigma" not in k} | own
        if not (options["fit_offset"] or options["offset_per"]):
            instance = without_strays(instance)  # the fit has said so
    report = _Check(pose(instance, options)._model, seed, deadline).report()
    return replace(report, result=report.result._told(choice=fit.choice), _own_sigmas=bool(own))


def _estimated_sigmas(fit: Result) -> dict[str, float]:
    """The noise that a chosen model shows, if that is ordinary, and the readings state none."""
    if fit.choice is None or fit._within_tolerance or spare_readings(fit) < _SHOWS_ITS_NOISE:
        return {}
    if law := {name: value for name, value in fit.choice.options.items() if "sigma" in name}:
        return law
    usable = fit.instance.m and takes_sigmas(fit.instance) and is_ordinary(fit)
    return {"sigma": typical_noise(fit)} if usable else {}


def undetermined_in(result: Result, *, seconds: float) -> list[Hashable] | None:
    """The vertices of a result that are not shown to be fixed, or None if time runs out."""
    if result.instance.restraints or result.instance._tracks:
        return []  # they may hold what the edges leave loose
    adjustment, deadline = Adjustment(result), Deadline(seconds)
    graph = distances_alone(result, adjustment.model)
    if graph.whole and not result._offset_per:
        alone, rng = _result_on(graph, result), random_generator(0)
        margin = proof_tolerance(graph.instance, result.tolerance)
        frame = framework_of(alone, margin, tolerance_chosen=False)
        tests = RankTests(frame.dim, rng, deadline)
        loose = ~Determination(frame, tests, rng, deadline).fixed()[frame.joint_of]
    else:
        loose = loose_vertices(adjustment, propagated(adjustment, FLOPS_UNASKED))
    return None if deadline.expired else [result.labels[vertex] for vertex in np.flatnonzero(loose)]


def _result_on(graph: DistancesAlone, result: Result) -> Result:
    if graph.instance is result.instance:
        return result
    return Result(instance=graph.instance, x=graph.x, objective=0.0, tolerance=result.tolerance)


class _Check:
    """A realization or a proof first. Then the tests of the graph, and those of the whole model."""

    def __init__(self, model: Model, seed: Seed, deadline: Deadline) -> None:
        self._model, self._seed, self._deadline = model, seed, deadline
        self._rng, instance, tolerance = random_generator(seed), model.instance, model.tolerance
        self._chosen = model.tolerance_chosen
        self._by_sigmas = model.sigmas_decide
        model.tolerance_chosen = True  # a realization is wanted, more than the best fit
        self._margin = tolerance if self._chosen else proof_tolerance(instance, tolerance)
        self._room = np.full(max(instance.m, 1), tolerance)
        if instance._has_sigmas and instance.m and not self._chosen:
            self._room = np.maximum(allowances(instance), tolerance)
        self._widest = max(self._margin, float(self._room.max()))
        self._problem = Problem._of(model)
        self._result = run_by(deadline, self._problem, seed=seed, share=0.5)
        self._certificate = None if self._holds(self._result) else self._refutation()
        self._feasible = self._holds(self._result) or (None if self._certificate is None else False)

    def report(self) -> Report:
        model, result, deadline, rng = self._model, self._result, self._deadline, self._rng
        instance, graph = model.instance, distances_alone(result, model)
        blur = max(self._margin, float(np.median(self._room)) / OUTLIER_DEVIATIONS)
        blur, stated = blur / (result.scale or 1.0), self._chosen or self._by_sigmas
        frame = framework_of(alone := _result_on(graph, result), blur, tolerance_chosen=stated)
        tests = RankTests(frame.dim, rng, deadline)
        rigidity = generic_rigidity(frame.n, frame.edges, frame.dim, tests, deadline)
        determination = Determination(frame, tests, rng, deadline)
        fixed = determination.fixed()
        if (self._by_sigmas or instance.observations) and self._feasible:
            fixed = fixed & ~mask_of(frame.n, frame.joint_of[self._flips])
        open_ = ~fixed[frame.joint_of]

        reason = self._cheap_witness(alone, frame, fixed) if graph.whole and open_.any() else None
        # Where a box rules a mirror image out, the graph no longer tells what is open.
        boxed = graph.whole and open_.any() and model.limits is not None
        if boxed:
            unboxed = replace(alone, instance=graph.instance._with_box([None] * frame.dim))
            boxed = reason != self._cheap_witness(unboxed, frame, fixed)
            boxed |= not (reason or _witnesses.box_is_out_of_reach(graph.instance, graph.x, ~open_))
        if model.parameters or boxed or (open_.any() and not graph.whole):
            unique, reason, open_ = self._by_the_model(open_, reason, graph.whole and not boxed)
        else:
            unique, reason = self._by_the_graph(
                alone, frame, fixed, reason, rigidity, determination.rivals
            )
        proof = None if self._certificate is None else str(self._certificate)
        linked = instance.edges if model.plain else model.measurements.sparsity.edges
        devices = np.arange(instance.n) if model.paths is None else model.paths.tracks.device_of
        return Report(
            result=replace(result, proof=proof) if proof else result,
            feasible=self._feasible,
            certificate=self._certificate,
            proof_tolerance=self._widest,
            unique=unique,
            reason=reason,
            undetermined=tuple(instance.labels[vertex] for vertex in np.flatnonzero(open_)),
            components=int(component_of(devices[-1] + 1, devices[linked]).max()) + 1,
            degrees_of_freedom=rigidity.freedom,
            locally_rigid=rigidity.rigid,
            globally_rigid=rigidity.globally_rigid,
            error_probability=min(rigidity.doubt, 1.0),
            _by_sigmas=self._by_sigmas,
            _beyond_the_graph=bool(model.parameters) or not graph.whole,
            _errors=self._errors if self._by_sigmas else None,
        )

    # Whether there is a realization.

    def _holds(self, result: Result) -> bool:
        instance, tolerance = result.instance, result.tolerance
        if instance._clash and instance._clash.exceeds(self._room.max()):
            return False
        holds = [np.abs(result.residuals) <= self._room[: instance.m]]
        holds.append(result._restraint_errors <= tolerance)
        if (known := instance._placement.known) is not None:
            moves = np.abs(result.x[known.vertices] - known.positions)
            holds.append(~(moves > OUTLIER_DEVIATIONS * known.sigmas))
        for each in instance.observations if result._observed else ():
            assert result._observed is not None
            holds.append(result._observed.errors[each.name] <= tolerance)
            if each.sigmas is not None and self._by_sigmas:
                sizes = np.abs(result._observed.residuals[each.name])
                holds[-1] |= sizes <= OUTLIER_DEVIATIONS * each.sigmas
        return all(some.all() for some in holds)

    def _refutation(self) -> Certificate | None:
        """Look for a proof, simplest kind first. Failing that, try harder for a realization.

        What rules out the distances rules out all. An offset or a scale voids every proof.
        """
        model, result, deadline, widest = self._model, self._result, self._deadline, self._widest
        instance, flat = for_proofs(model.instance), not model.distortion
        if model.calibration.count or not instance.m:
            return None
        certificate = violated_cycle(instance, widest, deadline)
        if certificate is None and flat and instance._placement:
            certificate = out_of_limits(instance, np.maximum(self._room, self._margin))
        if certificate is None and flat:
            certificate = unfit_clique(instance, result.residuals, widest, self._rng, deadline)
        if certificate is None and model.plain and model.dim == 1:
            x, certificate = decide_on_line(result, widest, deadline)
            self._result = result if x is None else realized_at(result, x)
        elif certificate is None and model.plain and not deadline.expired:
            self._result = retried(result, self._rng)
        if certificate is not None or self._holds(self._result):
            return certificate
        # A cycle and a stress can allow each edge its own error.
        margin = widest
        if np.ptp(self._room) > 0:
            instance, margin = widened(instance), self._margin
            certificate = violated_cycle(instance, margin, deadline)
        if certificate is None and flat:
            certificate = refuting_stress(instance, self._result.residuals, margin, deadline)
        self._widest = widest if certificate is None else margin
        return certificate

    # Whether there is only one.

    @cached_property
    def _errors(self) -> Uncertainty | None:
        if self._feasible is False or self._deadline.expired or not self._model.rows:
            return None
        asked = bool(np.isinf(self._deadline.remaining))
        return error_bars_of(with_error_bars(self._result, asked=asked), even_unasked=True)

    @property
    def _flips(self) -> Ints:
        return np.array(self._errors._flips if self._errors else (), dtype=np.intp)

    def _flips_in_words(self) -> str | None:
        if not (self._feasible and self._errors and self._errors._flips):
            return None
        words = flips_in_words(self._result, self._flips, self._errors._elsewhere)
        return "within the noise, " * self._by_sigmas + words

    def _cheap_witness(self, alone: Result, frame: Framework, fixed: Mask) -> str | None:
        if not self._feasible:
            instance = alone.instance
            if instance._placement.box is not None:  # only the points show what it rules out
                unboxed = why_not_unique(instance._with_box([None] * frame.dim), alone.x)
                if (boxed := why_not_unique(instance, alone.x)) != unboxed:
                    return boxed
            return why_not_unique(instance)
        x, settled = frame.x[frame.joint_of], fixed[frame.joint_of]
        reason = why_not_unique(alone.instance, x, frame.precision, settled)
        return reason or _witnesses.hinge(alone, frame, fixed)

    def _by_the_graph(
        self,
        alone: Result,
        frame: Framework,
        fixed: Mask,
        reason: str | None,
        rigidity: Rigidity,
        rivals: list[Floats],
    ) -> tuple[bool | None, str]:
        feasible = self._feasible
        if fixed.all():
            if feasible is False:
                return None, "the graph fixes every vertex, but there is no realization"
            return True, f"every vertex is fixed, {self._within}"
        if not reason and self._by_sigmas:
            reason = self._flips_in_words()
        if (
            not reason
            and rigidity.globally_rigid is False
            and (not feasible or _witnesses.looks_generic(frame, rigidity))
        ):
            reason = f"the graph is not {'globally ' * (rigidity.rigid is not False)}rigid"
        if not reason and feasible:
            reason = _witnesses.second_realization(alone, frame, rivals, self._rng, self._deadline)
        if reason:
            return False, reason
        if reason := self._why_undecided():
            return None, reason
        if len(frame.bars) < len(frame.edges):
            return None, "intervals do not pin a vertex, but no second realization was found"
        if rigidity.globally_rigid is None:
            return None, "no cheap test decides, and the graph is too large for the rank tests"
        return None, "the points are too near a special position, such as a line, to be sure"

    def _by_the_model(
        self, unfixed: Mask, witness: str | None, graph_tells: bool
    ) -> tuple[bool | None, str, Mask]:
        """Also what is undetermined. Given the unknowns, the graph leaves some `unfixed`."""
        model, result, errors = self._model, self._result, self._errors
        adjustment = Adjustment(result, model)
        spread = propagated(adjustment, np.inf) if errors else None
        loose, doubts = (
            loose_vertices(adjustment, spread),
            doubts_about_parameters(adjustment, spread),
        )
        open_ = loose | mask_of(model.n, self._flips) | (unfixed & graph_tells)
        if model.restraints is not None:  # the rank cannot see a bound that holds
            loose, open_ = np.zeros_like(loose), open_ | unfixed
        witness = witness or free_to_turn(model)
        reason = witness or (not_held(result, loose) if loose.any() else self._flips_in_words())
        if not reason and (undecided := self._why_undecided()):
            return None, "; ".join([undecided, *doubts]), open_
        # With two unknowns of its own, no formula lists all of a point's places.
        listed_all = model.independent and not model.user.terms
        if listed_all and errors and np.bincount(model.owners, minlength=1).max() > 1:
            listed_all = self._confirms_parameters(errors)
        if not (reason or listed_all):
            reason = self._second_realization()
        if reason:
            return False, "; ".join([reason, *doubts]), open_
        if errors is None:
            lack = "the time ran out" if model.rows else "there are no distances"
        elif model.instance.has_intervals and unfixed.any():
            lack = "intervals do not pin a vertex"
        elif listed_all:
            reason = "every point ranges only to anchors, and a search of each found one place"
            return True, "; ".join([reason, *(doubts if errors.redundancy else ())]), loose
        elif model.paths is not None:
            lack = "only mirrored stretches of the paths were tried"
        elif unfixed.any():
            lack = "the distances alone do not rule one out"
        elif model.calibration.count and not self._confirms_parameters(errors):
            lack = "a reading that nothing checks may allow other offsets or another scale"
        else:
            reason = f"every vertex is fixed, {self._within}"
            reason += ", and spare readings confirm the offsets or the scale" * bool(
                model.calibration.count
            )
            return True, "; ".join([reason, *doubts]), open_
        return None, "; ".join([f"no second realization was found, but {lack}", *doubts]), open_

    def _confirms_parameters(self, errors: Uncertainty) -> bool:
        """In general position, other values would have to meet a spare equation by chance."""
        instance = self._model.instance
        return bool((errors.redundancy_numbers > 0)[instance.lower == instance.upper].all())

    def _second_realization(self) -> str | None:
        if self._deadline.expired:
            return None
        strategy, seconds = Multistart(starts=_RIVAL_STARTS), seconds_left(self._deadline)
        job = prepared(strategy, self._problem, self._rng, seconds, 1, None, varied=True)
        options: dict[str, Any] = {"progress": None, "jobs": 1, "executor": None}
        shapes = Shapes(self._model.length)
        shapes.place_of(self._result)
        for other in distinct_solutions(strategy, job, 2, near_misses=True, **options).models:
            if self._holds(other) and shapes.place_of(other):
                moved = row_norms(compare(other, self._result.x, "").x - self._result.x)
                return _witnesses.moved_in_words(self._model.instance, moved)
        return None

    def _why_undecided(self) -> str | None:
        if self._feasible is False:
            return "there is no realization"
        if self._deadline.expired:
            return "the time ran out"
        return (
            None if self._feasible else "no realization was found, and the best fit does not decide"
        )

    @property
    def _within(self) -> str:
        if self._model.anchored.any():
            return "by the anchors"
        if self._model.user.terms:
            return "up to any motion of the whole that no measurement shows"
        return "up to moving or mirroring the whole"
