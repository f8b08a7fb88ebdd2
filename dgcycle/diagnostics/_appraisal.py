"""What a user should know before trusting a result, from tests that cost little."""

import copy
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from dgcycle._data._placement import Placement
from dgcycle._data._readings import Readings
from dgcycle._model._datum import open_axes
from dgcycle._model._model import Model
from dgcycle._model._unknowns import offset_owners
from dgcycle._optimize._budget import Deadline
from dgcycle._results._error_bars import is_measured, spare_readings
from dgcycle._results._solution import Solution
from dgcycle._results._summary import (
    AMBIGUITY_NOTE,
    flips_in_words,
    row_names,
    some_labels,
    some_points,
)
from dgcycle._terms._noise import typical
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Mask, one_blas_thread
from dgcycle._util._wording import counted, listed
from dgcycle.diagnostics._feasibility._certificate import for_proofs
from dgcycle.diagnostics._feasibility._cycles import quick_certificate
from dgcycle.diagnostics._misreadings import misreading
from dgcycle.diagnostics._model_advice import advice_on_the_model
from dgcycle.diagnostics._noise_model import judged_by_sigmas
from dgcycle.diagnostics._residual_patterns import MISFIT, advice, astray_warning, fold_warning
from dgcycle.diagnostics._rigidity._witnesses import room_in_intervals, why_not_unique
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.diagnostics._uncertainty._ambiguity import quickly_ambiguous
from dgcycle.diagnostics._uncertainty._analysis import (
    FLOPS_UNASKED,
    UNASKED,
    Propagation,
    propagated,
)
from dgcycle.instance import Instance
from dgcycle.result import Result

_TOO_LARGE_WHEN_OUT_OF_TIME = 500_000  # edges
_MOST_ANALYSED = 5000  # rows, up to which the rank of the whole model is found
_DISPUTES_SHOWN = 3
_BEYOND_ROUNDING = 3  # times the largest error of writing a distance down
_RUN_AWAY = 300  # lengths this many times their differences give only a direction
_ENDLESS = 1e7  # typical lengths, at which all known points lie in one direction
_VAGUE_SCALE = 0.2  # of itself, as a standard deviation
_VAGUE_OFFSET = 1.0  # of a typical length


def appraised(result: Result, model: Model, deadline: Deadline) -> Result:
    """Add a verdict, a proof of infeasibility and warnings, where cheap tests find them."""
    result, out_of_time = judged(result, model, deadline), result._hurried
    instance, proof, notes = result.instance, result.proof, list(result.notes)
    if result._unplaced:
        notes.append(
            f"the time ran out before {counted(len(result._unplaced), 'point')} had a place: "
            "they are blank in positions, frames and tables, and arbitrary in x"
        )
    elif result.norm == "l2" and not (out_of_time and instance.m > _TOO_LARGE_WHEN_OUT_OF_TIME):
        # A robust loss or an offset says that the readings are not meant to hold as they stand.
        as_they_stand = result.loss == "squared" and not (result._corrections or model.paths)
        if as_they_stand and proof is None and result.status != "realized":
            certificate = quick_certificate(
                for_proofs(instance), result.residuals, result.tolerance
            )
            proof = None if certificate is None else str(certificate)
        if not result._flaw:  # all else would only be a symptom
            notes += _disputes(result)
            with one_blas_thread():
                notes += _warnings(Adjustment(result, model), out_of_time)
    return result._told(proof=proof, notes=tuple(notes), _error_bars=UNASKED)


def judged(result: Result, model: Model, deadline: Deadline) -> Result:
    """With all that bears on its status, and the warnings that a summary leads with."""
    hurried, instance = result._hurried, result.instance
    result = judged_by_sigmas(result, model, hurried=hurried)
    if not hurried and result.norm == "l2" and (sign := misreading(result, model, deadline)):
        return result._told(notes=(sign, *result.notes), _warnings=(sign,), _flaw="readings")
    result = reduce(Result._warned, instance._caveats, result)
    if (spike := instance._spike) is None or (result.choice and not spike.moves_the_mean):
        return result
    first, second = (instance.labels[end] for end in instance.edges[spike.edge])
    note = spike.words(first, second, result._units.of_readings)
    return (
        result._warned(note) if spike.moves_the_mean else result._told(notes=(*result.notes, note))
    )


def _warnings(adjustment: Adjustment, out_of_time: bool) -> Iterator[str]:
    result, model = adjustment.result, adjustment.model
    pressed = _pressed_on_the_box(adjustment)
    yield from [_box_note(result, pressed)] if pressed.any() else []
    all_pressed = pressed.any() and (pressed | model.anchored).all()  # any parameter would help
    if model.restraints is not None:  # they strain the edges, and hold what those leave loose
        yield "restraints seldom leave just one answer: --models 20 shows what can move"
        return
    if gone := _run_off(adjustment):
        yield (
            f"the fit moves {gone} away without end: the observations meet nowhere. Check their "
            "signs and units, such as degrees for radians"
        )
        return
    yield from [] if out_of_time else advice(result)
    yield from fold_warning(result)
    yield from astray_warning(result, model)
    if (
        result.method == "default"
        and _fits_badly(result, model)
        and not (out_of_time or all_pressed)
    ):
        yield from advice_on_the_model(adjustment)
    graph, reason, spread = distances_alone(result, model), None, None
    if graph.whole:
        biconnected = result._biconnected and graph.instance.m == result.instance.m
        reason = why_not_unique(graph.instance, graph.x, biconnected=biconnected)
        if reason := reason or room_in_intervals(graph.instance, graph.x):
            aside = "without the outliers, " * (graph.instance.m < result.instance.m)
            yield f"the answer is not unique: {aside}{reason}. dgcycle check lists what can move"
    elif reason := free_to_turn(model):
        yield f"the answer is not unique: {reason}"
    by_graph = graph.whole and not model.parameters
    if not by_graph and not out_of_time and 0 < model.rows <= _MOST_ANALYSED:
        spread = propagated(adjustment, FLOPS_UNASKED)
    loose = np.zeros(model.n, dtype=bool) if by_graph else loose_vertices(adjustment, spread)
    if loose.any() and not reason:
        yield f"the answer is not unique: {not_held(result, loose)}"
    if not out_of_time and (is_measured(result) or not (by_graph or reason)):
        vertices, positions, _ = quickly_ambiguous(adjustment)
        if len(vertices):
            words = flips_in_words(result, vertices, adjustment.outward(vertices, positions))
            yield f"{AMBIGUITY_NOTE}: {words}. --error-bars (dgcycle.uncertainty) searches for more"
    yield from doubts_about_parameters(adjustment, spread)


def _fits_badly(result: Solution, model: Model) -> bool:
    if result._most_misfit is not None:
        return result.status != "realized"
    least = max(MISFIT * result.tolerance, _BEYOND_ROUNDING * model.rounding * model.unit)
    return max(result.lde, result._observation_error) >= least


def _pressed_on_the_box(adjustment: Adjustment) -> Mask:
    model, x = adjustment.model, adjustment.x
    if model.limits is None or adjustment.result._within_tolerance:
        return np.zeros(model.n, dtype=bool)
    lower, upper = model.limits
    return ((np.minimum(x - lower, upper - x) <= model.goal) & (lower < upper)).any(axis=1)


def _box_note(result: Solution, pressed: Mask) -> str:
    names = some_points(result, np.flatnonzero(pressed))
    unit = f"{result.instance._unit}, the" if result.instance._unit else "the"
    return (
        f"the fit presses {names} against the box, so there the box and not the readings sets a "
        f"coordinate. Its limits are in {unit} unit of the distances"
    )


def _run_off(adjustment: Adjustment) -> str:
    """The points that observations drive towards infinity, as sights do that diverge."""
    model, labels = adjustment.model, adjustment.result.labels
    if not (model.user.terms and model.anchored.any()):
        return ""
    gone = np.flatnonzero(np.abs(adjustment.x).max(axis=1) > _ENDLESS)
    return some_labels([labels[vertex] for vertex in gone]) if len(gone) else ""


def _disputes(result: Result) -> list[str]:
    notes = [
        f"one reading is wrong, and the data cannot tell which: {row_names(result, rows)}"
        for rows in result._disputed[:_DISPUTES_SHOWN]
    ]
    if more := len(result._disputed[_DISPUTES_SHOWN:]):
        notes[-1] += f". The same holds in {more:,} more place{'s' * (more > 1)}"
    return notes


class DistancesAlone(NamedTuple):
    """What the tests of a graph can see of a fit."""

    instance: Instance
    x: Floats
    whole: bool  # whether nothing that was left out could rule another answer out


def distances_alone(result: Solution, model: Model) -> DistancesAlone:
    """Plain lengths with the same residuals, less the outliers, along the axes that are open.

    Soft anchors are fixed where the fit put them.
    """
    instance, axes, kept = result.instance, model.plan_axes, ~result.outlier_mask
    if model.plain and kept.all():
        return DistancesAlone(instance, result.x, True)
    other, x, (_, box, chart) = copy.copy(instance), result.x[:, axes], instance._placement
    lower, upper = instance.lower, instance.upper
    if model.calibration.count or chart or not axes.all():
        scale = result.scale or 1.0
        shift = edge_lengths(x, instance.edges) - instance._lengths(result.x)
        lower, upper = (
            ((b - result._edge_offsets) / scale + shift).clip(0) for b in (lower, upper)
        )
    other._set_edges(Readings(instance.edges, lower, upper, instance.weights).select(kept))
    unknown = np.isnan(model.given[:, axes])
    anchors = np.flatnonzero(~unknown.any(axis=1))
    other._set(
        dim=x.shape[1],
        anchor_indices=anchors,
        anchor_positions=x[anchors],
        restraints=(),
        observations=(),
        _tracks=None,
        _placement=Placement(box=None if box is None else box[:, axes]),
    )
    partly_known = (unknown.any(axis=1) & ~unknown.all(axis=1)).any()
    others = instance.restraints or instance.observations or instance._tracks
    return DistancesAlone(other, x, not (partly_known or chart or others))


def free_to_turn(model: Model) -> str:
    """Of smooth paths with too few anchors. A turn changes no cost, though no rank shows that."""
    if model.paths is None or model.limits is not None or model.user.opaque or model.restraints:
        return ""
    anchors = model.given[model.anchored & (model.degree > 0)][:, model.plan_axes]
    count = len(open_axes(anchors, anchors.shape[1])) * bool(len(anchors))
    if count > 1 or (count and not model.anchored[: model.paths.stills].all()):
        return f"the anchors leave the whole free to {'turn' if count > 1 else 'be mirrored'}"
    return ""


def loose_vertices(adjustment: Adjustment, spread: Propagation | None) -> Mask:
    """Those that can move without changing a reading: by rank, or else by counting."""
    model = adjustment.model
    if spread is not None:
        return np.abs(spread.cofactors.mechanisms[: model.n]).sum(axis=(1, 2)) > 0
    own = np.bincount(model.owners[~model.shared], minlength=model.n)
    lacking = (model.degree < model.free.sum(axis=1) + own) & (model.restraints is None)
    return lacking if model.paths is None else lacking & ~model.paths.tracks.moving


def not_held(result: Solution, loose: Mask) -> str:
    return f"no reading holds {some_points(result, np.flatnonzero(loose))} in some direction"


def doubts_about_parameters(adjustment: Adjustment, spread: Propagation | None) -> list[str]:
    result, model, notes = adjustment.result, adjustment.model, []
    if not model.parameters:
        return []
    spreads = np.zeros(model.parameters) if spread is None else spread.parameter_spreads(adjustment)
    for unknowns in model.user.unknowns.values():
        if len(vague := np.flatnonzero(np.isinf(spreads[unknowns.places]))):
            names = listed([unknowns.owners[at] for at in vague], _DISPUTES_SHOWN)
            notes.append(f"the unknown {unknowns.name!r} is not determined for {names}")
    if not model.calibration.count:
        return notes
    if result.scale and spreads[model.calibration.count - 1] > _VAGUE_SCALE * result.scale:
        notes.append("the scale is not determined: other scales, with other points, fit as well")
    spreads, owners = spreads[: len(model.calibration.bases)], model.calibration.owners
    reading = (typical(result.instance._lengths(result.x)) or model.length) * (result.scale or 1.0)
    if len(owners) and spread is not None:  # a clock drifts with its point, if only slowly
        spreads[loose_vertices(adjustment, spread)[owners]] = np.inf
    vague = np.flatnonzero(spreads > _VAGUE_OFFSET * reading)
    spare = spare_readings(result) if spread is None else spread.redundancies.sum()
    if result.offset is not None:
        notes += _doubt_about_offset(reading > _RUN_AWAY * model.unit, bool(len(vague)), result)
    elif len(vague) and _only_sums(result):
        notes.append(
            "the offsets are not determined, only their sums: every reading joins one of two "
            "groups to the other, so a constant can pass between them. That moves no point"
        )
    elif len(vague):
        names = some_labels([result._offset_labels[owner] for owner in owners[vague]])
        notes.append(f"the offset is not determined for {names}: other places make up for it")
    if spare < 0 and not notes:
        notes.append("the offsets or the scale are not determined: there are too few readings")
    elif spare <= 0 and not notes:
        notes.append("other offsets or another scale may fit as well: no reading is left over")
    return notes


def _doubt_about_offset(runs_away: bool, vague: bool, result: Solution) -> list[str]:
    spare = spare_readings(result)
    if runs_away:
        return ["the offset is not determined: the fit moves points far away to make up for it"]
    if spare < 0:
        return ["the offset is not determined: there are no more distances than coordinates"]
    if vague:
        return ["the offset is not determined: others, with other points, fit as well"]
    if not spare:
        return ["another offset may fit as well: no distance is left over to confirm this one"]
    return []


def _only_sums(result: Solution) -> bool:
    import networkx

    if result._offset_per != "vertex" or not result.instance.m:
        return False
    pairs = np.unique(offset_owners(result.instance, "vertex"), axis=0)
    return bool(networkx.is_bipartite(networkx.Graph(pairs.tolist())))
