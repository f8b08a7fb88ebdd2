"""From an instance and the options that describe its measurements to the model."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dgcycle._data._differences import Differences
from dgcycle._data._readings import SIGNED_ADVICE, Readings, are_strays
from dgcycle._model._model import Model
from dgcycle._model._unknowns import Corrections, UnknownValues
from dgcycle._util._arguments import by_row_label, one_of, positive_number
from dgcycle._util._support import Floats
from dgcycle._util._wording import LOSSES, OFFSET_OWNERS
from dgcycle.errors import DataWarning, InputError
from dgcycle.graph._arrays import mask_of
from dgcycle.instance import Instance


def check_instance(instance: Any, verb: str) -> None:
    if not isinstance(instance, Instance):
        raise InputError(
            f"{verb} takes an Instance, not a {type(instance).__name__}: make one with "
            "dgcycle.read or Instance.from_edges"
        )


def model_of(
    instance: Instance,
    *,
    tolerance: float | None = None,
    loss: str | None = None,
    fit_offset: bool | None = None,
    offset_per: str | None = None,
    fit_scale: bool | None = None,
    sigma: float | None = None,
    relative_sigma: float | None = None,
    box: Any = None,
    soft_anchors: Any = False,
    near: Floats | None = None,
    guesses: UnknownValues | None = None,
) -> Model:
    corrections = Corrections(bool(fit_offset), offset_per, bool(fit_scale))
    loss = one_of("loss", "squared" if loss is None else loss, LOSSES)
    if corrections and instance.observations and not (instance.m or instance._differences):
        raise InputError(
            f"there are no distances for {corrections} to correct: an offset or a scale of "
            "observations belongs among their unknowns="
        )
    if soft_anchors is not False and soft_anchors is not None:
        instance = _with_soft_anchors(instance, soft_anchors)
    if instance._placement.soft.any():  # as that of an earlier result, with its own estimate
        instance = instance._with_reading_noise(1.0)
    if box is not None:
        instance = instance._with_box(box)
    if offset_per is not None:
        _check_offsets(instance, one_of("offset_per", offset_per, OFFSET_OWNERS), bool(fit_offset))
        instance = instance if offset_per == "vertex" else by_direction(instance)
    if not (fit_offset or offset_per or loss == "squared") and instance.lower.min(initial=0.0) < 0:
        instance = without_strays(instance, warn=True)
    if not (fit_offset or offset_per) and instance.lower.min(initial=0.0) < 0:
        edge = int(instance.lower.argmin())
        raise InputError(f"the distance {_between(instance, edge)} is negative. {SIGNED_ADVICE}")
    if fit_scale:
        _check_scale(instance)
    if loss != "squared":
        instance = instance._robustly_combined()
    if sigma is not None or relative_sigma is not None:
        instance = _with_noise(instance, sigma, relative_sigma)
    if tolerance is not None:
        tolerance = positive_number("the tolerance", tolerance, zero_allowed=True)
    return Model(instance, corrections, tolerance=tolerance, loss=loss, near=near, guesses=guesses)


def has_negatives(instance: Instance) -> bool:
    return bool((instance._as_read or instance).lower.min(initial=0.0) < 0)


def without_strays(instance: Instance, *, warn: bool = False) -> Instance:
    """Less its negative readings, if they are so few as to be accidents. Else it is itself."""
    raw = instance._as_read
    if raw is None:
        raw = Readings(instance.edges, instance.lower, instance.upper, instance.weights)
    if not (negative := raw.lower < 0).any() or not are_strays(negative):
        return instance
    if warn:
        message = f"dropped {negative.sum():,} negative of {len(negative):,} readings"
        warnings.warn(message, DataWarning, stacklevel=2)
    other = copy.copy(instance)
    other._set_readings(raw.select(~negative))
    return other


def _with_soft_anchors(instance: Instance, sigmas: Any) -> Instance:
    """`sigmas` is True for those that came with the anchors, one for all, or a mapping."""
    points, sigmas = instance._points(), by_row_label(sigmas)
    if not points:
        raise InputError("--soft-anchors (in Python, soft_anchors=) needs anchors")
    if isinstance(sigmas, Mapping):
        points.sigmas = instance._by_position(sigmas)
        for label in points.sigmas.keys() - points.keys():
            raise InputError(f"soft_anchors has a sigma for {label!r}, which is no anchor")
    elif sigmas is not True:
        points.sigmas = dict.fromkeys(points, sigmas)
    points.soft = True
    other = copy.copy(instance)
    other._set(_log=None)  # its positions are made already
    other = other.with_anchors(points)
    other._set(_log=instance._log)
    if sigmas is True and not other._placement.soft.any():
        raise InputError(
            "--soft-anchors needs standard deviations above 0 in the file of anchors, in the "
            "columns sx, sy, ... or sigma (in Python, also soft_anchors=0.05 or a mapping)"
            + f": {instance._no_sigmas}"
            * bool(instance._no_sigmas)
        )
    return other


def _check_offsets(instance: Instance, offset_per: str, fit_offset: bool) -> None:
    if fit_offset:
        raise InputError(
            f"--fit-offset cannot be combined with --offset-per: the offset of each {offset_per} "
            "already holds any that they share"
        )
    if instance.has_intervals or not (instance.m or instance._differences):
        raise InputError("--offset-per needs readings, and cannot be combined with bounds")


def _check_scale(instance: Instance) -> None:
    if instance.has_intervals:
        raise InputError("--fit-scale needs readings, and cannot be combined with bounds")
    anchors = instance._anchored
    differences = instance._differences
    ends = instance.edges if differences is None else differences._vertices(instance._positions)
    positions = instance._given[anchors[mask_of(instance.n, ends)[anchors]]]
    gives_a_length = instance.m and (instance.observations or instance.restraints)
    if not (gives_a_length or (positions != positions[:1]).any()):
        raise InputError(
            "--fit-scale needs at least two anchors, in different places and with readings: "
            "without them, a larger scale and a smaller network fit just as well"
        )


def by_direction(instance: Instance) -> Instance:
    """Readings of a pair in its two directions hold different offsets, so they stay two edges."""
    if instance._directed:
        return instance
    if instance._as_read is None:
        raise InputError(
            "--offset-per source or target needs the direction of each reading, which this saved "
            "result has lost: read the file of readings again"
        )
    other = copy.copy(instance)
    other._set_readings(instance._as_read, directed=True)
    return other


def takes_sigmas(instance: Instance) -> bool:
    """The options for sigmas refuse readings that have weights of their own."""
    if (differences := instance._differences) is not None:
        return differences.sigmas is None
    return not instance._has_sigmas and bool((instance._precisions == 1).all())


def _with_noise(instance: Instance, sigma: float | None, relative_sigma: float | None) -> Instance:
    """A pair's repeats share the sigma of their middle: each one's own would favour the short."""
    constant = positive_number("sigma", sigma or 0, zero_allowed=True)
    relative = positive_number("relative_sigma", relative_sigma or 0, zero_allowed=True)
    if not (constant or relative):
        raise InputError("--sigma or --relative-sigma must be above 0")
    if not takes_sigmas(instance):
        raise InputError(
            "--sigma and --relative-sigma cannot be combined with the weights or sigmas that the "
            "readings have: leave those out, as with --columns"
        )
    if (differences := instance._differences) is not None:
        if relative:
            raise InputError("--relative-sigma is a share of a distance: differences take --sigma")
        stated = differences._readings._replace(weights=np.full(len(differences), constant**-2))
        other = instance.with_observations(Differences(differences._labels, stated))
        other._set(_log=None)
        return other
    if (
        relative
        and (negative := instance.lower < 0).any()
        and not (constant and are_strays(negative))
    ):
        raise InputError(
            "--relative-sigma cannot be combined with negative readings, which are no distances"
            + ": add --sigma for those few" * are_strays(negative)
        )
    variances = constant**2 + (relative * instance.distances.clip(0)) ** 2
    if not variances.all():
        raise InputError(
            f"the distance {_between(instance, int(variances.argmin()))} is 0, and so would its "
            "sigma be: add --sigma to --relative-sigma"
        )
    other = copy.copy(instance)
    other._set_edges(
        Readings(instance.edges, instance.lower, instance.upper, instance.weights / variances)
    )
    if (robust := instance._robust_readings) is not None:
        other._set(_robust_readings=robust._replace(weights=1 / variances))
    if instance._scatter is not None:
        other._set(_scatter=instance._scatter / variances)
    other._set(_has_sigmas=True, _log=None, _as_read=None)
    return other


def _between(instance: Instance, edge: int) -> str:
    first, second = (instance.labels[end] for end in instance.edges[edge])
    return f"between {first!r} and {second!r}"
