"""Carrying sparse derivatives back through layers, on patterns that are found once.

This is Gower and Mello's edge pushing, done for a whole layer at a time.
"""

from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats, Ints
from dgcycle.solvers._models._callbacks import Callbacks
from dgcycle.solvers._models._layers import Layer, extended
from dgcycle.solvers._models._program import Program
from dgcycle.solvers._models._quadratics import Derivatives, Pattern, entries_of_rows, sums


class _Local(NamedTuple):
    """A layer's own derivatives at one point, with the columns before it passed through."""

    inner: Floats  # the entries of the Jacobian of the arguments
    outer: Floats  # each column's slope along its argument
    curvature: Floats  # of the layer's functions


class _Step:
    """From derivatives along a layer's columns and all before them, to those before alone."""

    def __init__(self, layer: Layer, jacobian: Pattern, hessian: Pattern) -> None:
        self._layer, size = layer, layer.begin
        self._arguments = arguments = Derivatives(layer.arguments, size)
        self._rows = np.append(np.arange(size), size + arguments.rows)
        self._columns = columns = np.append(np.arange(size), arguments.columns)
        starts = np.searchsorted(self._rows, np.arange(layer.columns.stop + 1))

        self._given_jacobian, self._given_hessian = jacobian, hessian
        self._entry, self._factor = entries_of_rows(starts, jacobian.columns)
        self.jacobian_pattern = Pattern(jacobian.rows[self._entry], columns[self._factor], size)

        # The functions' own curvature joins the diagonal first, so each ∇q∇qᵀ is formed once.
        own = np.arange(size, layer.columns.stop)
        self._joined = joined = Pattern(
            np.append(hessian.rows, own), np.append(hessian.columns, own), layer.columns.stop
        )
        entry, left = entries_of_rows(starts, joined.rows)
        which, right = entries_of_rows(starts, joined.columns[entry])
        entry, left = entry[which], left[which]
        # Only lower triangles are stored: an entry off the diagonal stands for its mirror too.
        on_diagonal = joined.rows[entry] == joined.columns[entry]
        copies = np.where(on_diagonal, left >= right, 1 + (columns[left] == columns[right]))
        self._products = entry, left, right = [a.repeat(copies) for a in (entry, left, right)]
        self.hessian_pattern = Pattern(
            np.append(np.maximum(columns[left], columns[right]), arguments.curvature_rows),
            np.append(np.minimum(columns[left], columns[right]), arguments.curvature_columns),
            size,
        )

    def at(self, z: Floats) -> _Local:
        passed = np.ones(self._layer.begin)
        slopes, curvature = self._layer.derivatives(z)
        inner = self._arguments.jacobian(z[: len(passed)])
        return _Local(np.append(passed, inner), np.append(passed, slopes), curvature)

    def gradient(self, given: Floats, local: _Local) -> Floats:
        pulls = (given * local.outer).take(self._rows) * local.inner
        return sums(self._columns, pulls, self._layer.begin)

    def jacobian(self, given: Floats, local: _Local) -> Floats:
        given = given * local.outer.take(self._given_jacobian.columns)
        return self.jacobian_pattern.sum(given.take(self._entry) * local.inner.take(self._factor))

    def hessian(self, given: Floats, gradient: Floats, local: _Local) -> Floats:
        pattern, own = self._given_hessian, self._layer.columns
        given = given * local.outer.take(pattern.rows) * local.outer.take(pattern.columns)
        joined = self._joined.sum(np.append(given, gradient[own] * local.curvature))
        entry, left, right = self._products
        products = joined.take(entry) * local.inner.take(left) * local.inner.take(right)
        curvature = self._arguments.curvature(gradient[own] * local.outer[own])
        return self.hessian_pattern.sum(np.append(products, curvature))


class LayeredCallbacks:
    """`Callbacks` for a program with layers."""

    def __init__(self, program: Program) -> None:
        self._layers, width = program.layers, program.width
        self._top = top = Callbacks(program, width)
        jacobian = Pattern(*top.jacobianstructure(), width)
        hessian = Pattern(*top.hessianstructure(), width)
        self._steps = []
        for layer in reversed(program.layers):
            self._steps.append(step := _Step(layer, jacobian, hessian))
            jacobian, hessian = step.jacobian_pattern, step.hessian_pattern
        self._jacobian, self._hessian = jacobian, hessian
        self._latest: tuple[Floats, Floats, list[_Local]] = (np.empty(0), np.empty(0), [])

    def _at(self, v: Floats, *, derivatives: bool = False) -> tuple[Floats, list[_Local]]:
        point, z, local = self._latest
        if not np.array_equal(point, v):
            point, z, local = v.copy(), extended(v, self._layers), []
        if derivatives and not local:
            local = [step.at(z) for step in self._steps]
        self._latest = point, z, local
        return z, local

    @np.errstate(all="ignore")
    def objective(self, v: Floats) -> float:
        return self._top.objective(self._at(v)[0])

    @np.errstate(all="ignore")
    def gradient(self, v: Floats) -> Floats:
        z, locals_ = self._at(v, derivatives=True)
        gradient = self._top.gradient(z)
        for step, local in zip(self._steps, locals_, strict=True):
            gradient = step.gradient(gradient, local)
        return gradient

    @np.errstate(all="ignore")
    def constraints(self, v: Floats) -> Floats:
        return self._top.constraints(self._at(v)[0])

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian.rows, self._jacobian.columns

    @np.errstate(all="ignore")
    def jacobian(self, v: Floats) -> Floats:
        z, locals_ = self._at(v, derivatives=True)
        jacobian = self._top.jacobian(z)
        for step, local in zip(self._steps, locals_, strict=True):
            jacobian = step.jacobian(jacobian, local)
        return jacobian

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.rows, self._hessian.columns

    @np.errstate(all="ignore")
    def hessian(self, v: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        z, locals_ = self._at(v, derivatives=True)
        top, (rows, columns) = self._top, self._top.jacobianstructure()
        gradient = objective_factor * top.gradient(z)
        gradient += sums(columns, multipliers[rows] * top.jacobian(z), len(z))
        hessian = top.hessian(z, multipliers, objective_factor)
        for step, local in zip(self._steps, locals_, strict=True):
            hessian = step.hessian(hessian, gradient, local)
            gradient = step.gradient(gradient, local)
        return hessian


def callbacks_of(program: Program) -> Callbacks | LayeredCallbacks:
    return LayeredCallbacks(program) if program.layers else Callbacks(program, program.size)
