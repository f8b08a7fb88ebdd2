"""Finding the points that can slide together along an axis without changing a program.

Nothing holds a solver back in such a direction. Far out, x² − 2xx' + x'² is all rounding, which
it then takes for progress.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of
from dgcycle.solvers._models._program import Program
from dgcycle.solvers._models._quadratics import ROUNDING, Quadratics

_POINTS = ("x", "x_middle")


@dataclass(frozen=True)
class Translations:
    """Groups of columns to which any one number can be added."""

    pins: Ints
    """One column of each group. Holding it still excludes no fit."""
    columns: Ints
    leaders: Ints
    """The pin of the group of each of `columns`."""

    @classmethod
    def of(cls, program: Program, *, has_centroid: bool) -> Translations:
        """The rows that hold the centroid stop only one group on each axis."""
        rows = program.constraints.get("centroid") if has_centroid else None
        centroid = np.empty(0) if rows is None else rows.places
        axis = np.full(program.width, -1)
        for name in _POINTS:
            if (points := program.variables.get(name)) and points.indices is not None:
                axis[points.places] = points.indices[:, -1]
        others = program.rows.only(~np.isin(np.arange(len(program.rows)), centroid))
        held = program.integer | np.isfinite(program.lower) | np.isfinite(program.upper)
        held |= axis[: program.size] < 0
        links = []
        arguments = (layer.arguments for layer in program.layers)
        for functions in (program.plain, program.squares, others, *arguments):
            pairs, resisting = _couplings(functions, axis)
            links.append(pairs)
            held[resisting] = True
        group = component_of(program.size, np.concatenate(links))
        columns = np.flatnonzero(~np.isin(group, group[held]))
        _, first, which = np.unique(group[columns], return_index=True, return_inverse=True)
        pins = columns[first]
        if len(centroid):  # no group can move alone, and one must be left to make up for the rest
            spared = np.unique(axis[pins], return_index=True)[1]
            return cls(np.delete(pins, spared), columns[:0], columns[:0])
        return cls(pins, columns, pins[which])

    def shift(self, v: Floats) -> Floats:
        """What to take from `v` to bring each group to the origin."""
        shift = np.zeros_like(v)
        shift[self.columns] = v[self.leaders]
        return shift

    def pinned(self, program: Program, v: Floats) -> Program:
        """The program with each group held where it is in `v`."""
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[self.pins] = upper[self.pins] = v[self.pins]
        return replace(program, lower=lower, upper=upper)


def _couplings(functions: Quadratics, axis: Ints) -> tuple[Ints, Ints]:
    """Pairs of columns that must move together, and columns that change a function even then."""
    curved = functions.second >= 0
    moved = functions.columns
    is_point = axis[moved] >= 0
    row, cofactor, slope = (
        np.append(every, extra[curved])[is_point]
        for every, extra in (
            (functions.row, functions.row),
            (functions.second, functions.first),
            (functions.coefficient, functions.coefficient),
        )
    )
    moved = moved[is_point]
    # A function stays the same if, along each axis, the slopes that share a cofactor cancel.
    keys = (row * np.int64(len(axis) + 1) + cofactor + 1) * (axis.max(initial=0) + 1) + axis[moved]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    remainder, size = np.bincount(which, slope), np.bincount(which, np.abs(slope))
    pairs = np.column_stack([moved, moved[first][which]])
    return pairs, moved[first][np.abs(remainder) > ROUNDING * size]
