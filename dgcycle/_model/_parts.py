"""Smaller instances that stand for a large one: some of its points, and snapshots of tracks."""

import copy
from typing import NamedTuple

import numpy as np

from dgcycle._data._differences import Differences
from dgcycle._data._placement import Known
from dgcycle._data._readings import Readings
from dgcycle._model._model import Model
from dgcycle._terms._noise import typical
from dgcycle._util._support import Floats, Ints, Mask, frozen
from dgcycle.graph._arrays import distinct, mask_of
from dgcycle.instance import Instance

_LEAST_ROWS_OF_A_STILL = 12  # in snapshots, for a point that stays and was not surveyed


class Sample(NamedTuple):
    instance: Instance
    vertices: Ints  # of the whole
    held: bool = False  # whether some of its anchors are only points of a fit
    of_tracks: bool = False

    @property
    def rows(self) -> int:
        return self.instance.m + sum(map(len, self.instance.observations))

    def can_show(self, aspects: list[str]) -> list[str]:
        """Points that are held where a fit put them have its scale."""
        return [aspect for aspect in aspects if aspect != "scale" or not self.held]


def points_alone(
    instance: Instance, vertices: Ints, x: Floats | None = None, held: Mask | None = None
) -> tuple[Instance, Ints]:
    """With what is known of those, but no readings yet. Also each vertex's new number, or −1.

    Any that are `held` become anchors at `x`.
    """
    number = np.full(instance.n, -1)
    number[vertices] = np.arange(len(vertices))
    fixed, positions = mask_of(instance.n, instance.anchor_indices), instance._given
    if x is not None and held is not None:
        fixed, positions = fixed | held, x
    known = instance._placement.known
    if known is not None:
        kept = (number[known.vertices] >= 0) & ~fixed[known.vertices]
        rest = (number[known.vertices[kept]], known.positions[kept], known.sigmas[kept])
        known = Known(*rest, known.noise) if kept.any() else None
    part, offset_of = copy.copy(instance), instance._offset_of
    if offset_of is not None:
        _, firsts, owners = np.unique(offset_of[vertices], return_index=True, return_inverse=True)
        offset_of = firsts[owners]
    vars(part).pop("_positions", None)
    part._set(
        labels=tuple(instance.labels[vertex] for vertex in vertices),
        anchor_indices=np.flatnonzero(fixed[vertices]),
        anchor_positions=frozen(positions[vertices[fixed[vertices]]]),
        _placement=instance._placement._replace(known=known),
        _offset_of=offset_of,
        **dict.fromkeys(("reference", "_log", "_tracks", "_spike", "_scatter", "_clash")),
        _input_rows=None,
        **dict.fromkeys(("restraints", "observations", "_devices"), ()),
    )
    return part, number


def snapshots(
    model: Model,
    most_rows: float,
    x: Floats | None = None,
    *,
    stills: Floats | None = None,
    wanted: Ints | None = None,
) -> Sample:
    """Tracks at evenly spread moments, each with the nearest reading of every link.

    With a fit `x`, the readings are corrected for how far the tags moved since that moment. The
    points that stay are held at any `stills`, where those are not NaN. The `wanted` rows are in.
    """
    paths, instance, differences = model.paths, model.instance, model.instance._differences
    assert paths is not None
    readings = Readings(instance.edges, instance.lower, instance.upper, instance._precisions)
    readings = readings if differences is None else differences._readings
    window, middle = paths.windows
    ends, late = middle[readings.edges], np.abs(paths.tracks.seconds - paths.tracks.seconds[middle])
    late = np.nan_to_num(late)[readings.edges].sum(axis=1)
    wanted = np.empty(0, dtype=np.intp) if wanted is None else wanted
    late[wanted] = -1.0
    order = np.lexsort((late, *ends.T))
    rows = np.sort(order[np.append(True, np.diff(ends[order], axis=0).any(axis=1))])
    moment = window[ends[rows]].max(axis=1)
    kept = moment % max(int(len(rows) / most_rows + 0.5), 1) == 0
    kept |= np.isin(moment, window[ends[wanted]].max(axis=1))
    for still in np.flatnonzero(~model.anchored[: paths.stills]) if not kept.all() else ():
        if kept[own := np.flatnonzero((ends[rows] == still).any(axis=1))].sum() < (
            least := _LEAST_ROWS_OF_A_STILL
        ):
            kept |= np.isin(moment, moment[own[:: max(len(own) // least, 1)]])
    readings, ends = readings.select(rows[kept]), ends[rows[kept]]
    if x is not None:
        then, now = (_true_readings(instance, x, each) for each in (readings.edges, ends))
        ours, theirs = (typical(np.abs(v - np.median(v))) for v in (readings.lower, then))
        lower = readings.lower + (shifts := (now - then) * (ours / theirs if theirs else 1.0))
        shifts = np.where((lower < 0) & (readings.lower >= 0) & (differences is None), 0, shifts)
        readings = readings._replace(lower=readings.lower + shifts, upper=readings.upper + shifts)
    vertices = distinct(ends.ravel())
    held = None
    if stills is not None:
        held = ~np.isnan(stills.sum(axis=1)) & ~paths.tracks.moving
        stills = np.where(held[:, None], stills, instance._given)
    part, number = points_alone(instance, vertices, stills, held)
    readings = readings._replace(edges=number[ends])
    if differences is None:
        part._set_readings(readings)
    else:
        part._set(observations=(Differences(part.labels, readings),))
    return Sample(part, vertices, of_tracks=True)


def _true_readings(instance: Instance, x: Floats, ends: Ints) -> Floats:
    legs = [instance._lengths(x, edges=ends[:, [0, end]]) for end in range(1, ends.shape[1])]
    return legs[0] if len(legs) == 1 else legs[1] - legs[0]
