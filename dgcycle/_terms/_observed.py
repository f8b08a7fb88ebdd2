"""A user's observations as a term, with numerical derivatives and values for their unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dgcycle._data._observations import Observations
from dgcycle._terms._term import Measurement, Term
from dgcycle._util._geometry import row_norms
from dgcycle._util._libraries import least_squares_solution
from dgcycle._util._support import Floats, Ints, Mask

# In typical lengths. Central differences then lose as much to rounding as to curvature.
_STEP = 1e-6
_LEAST_RELATIVE_STEP = 1e-11  # of a northing or a clock, which have many digits before the point
_ROWS_AT_ONCE = 200_000
_UNDEFINED = 1e6  # the residual where the function has no value, so that no step goes there
_JACOBIAN_ERROR, _KINKS = 1e-3, 0.1  # a relative error, and the share of rows that may have it
_SWEEPS, _JOINT_STEPS = 2, 3


class Observed(Term):
    """The function sees `origin + length * x`, and each parameter times its entry of `units`.

    Its residuals are divided by `unit`, which makes them about as large as the moves behind them.
    """

    per_row: tuple[str, ...] = ("_values",)
    weights: Floats

    def __init__(
        self,
        source: Observations,
        vertices: Ints,
        parameters: Ints | None,
        origin: Floats,
        length: float,
    ) -> None:
        self.source, self.vertices, self.parameters = source, vertices, parameters
        self._values, self._origin, self._length = source.values, origin, length
        self.weights = source._weights
        self.unit, self.units = 1.0, np.ones(len(source.unknowns))

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        arguments = self._arguments(x, parameters)
        residuals = self._residuals(arguments, self._values) / self.unit
        residuals[~np.isfinite(residuals)] = _UNDEFINED
        return Measurement(residuals, [arguments, None])

    def jacobian(self, measurement: Measurement) -> Floats:
        arguments, known = measurement.details
        if known is None:
            derivatives = self._derivatives(arguments) * (self._column_units / self.unit)
            known = measurement.details[1] = np.where(np.isfinite(derivatives), derivatives, 0.0)
        return known

    def is_defined(self, x: Floats, parameters: Floats) -> Mask:
        return np.isfinite(self._residuals(self._arguments(x, parameters), self._values))

    def levers(self, measurement: Measurement) -> Floats:
        """How fast each residual changes as the end that matters most moves."""
        by_points = self.jacobian(measurement)[:, : self._coordinates]
        return row_norms(by_points.reshape(*self.vertices.shape, -1)).max(axis=1)

    def check(self, x: Floats, parameters: Floats) -> None:
        """Refuse a function whose rows depend on each other, and a Jacobian that is not its own."""
        arguments = self._arguments(x, parameters)
        residuals = self._residuals(arguments, self._values)
        order = np.append(np.arange(len(residuals))[::-1], 0)
        again = self._residuals(arguments[order], self._values[order])
        sizes = np.abs(residuals[np.isfinite(residuals)])
        slack = _STEP * sizes.max(initial=0.0)
        if not (same := np.isclose(again, residuals[order], 0, slack, equal_nan=True)).all():
            raise self.source._error(
                "its residual depends on the other rows or on their order. Any rows may be asked "
                "for, so what the function needs of each belongs in values=",
                int(order[~same].min()),
            )
        if self.source.jacobian is not None:
            given = self._derivatives(arguments) * self._column_units
            numerical = self._differences(arguments) * self._column_units
            wrong = row_norms(given - numerical) > _JACOBIAN_ERROR * row_norms(numerical)
            wrong |= np.isfinite(numerical.sum(axis=1)) & ~np.isfinite(given.sum(axis=1))
            if wrong.mean() > _KINKS:
                cause = (
                    "the jacobian is not the derivative of the function: mend it, or leave it out"
                )
                raise self.source._error(cause, int(wrong.argmax()))

    @property
    def _coordinates(self) -> int:
        return self.vertices.shape[1] * len(self._origin)

    @property
    def _column_units(self) -> Floats:
        return np.append(np.full(self._coordinates, self._length), self.units)

    def _arguments(self, x: Floats, parameters: Floats) -> Floats:
        """Each row's coordinates and then its unknowns, in the user's units."""
        points = (self._origin + self._length * x[self.vertices]).reshape(-1, self._coordinates)
        if self.parameters is None:
            return points
        return np.hstack([points, parameters[self.parameters] * self.units])

    def _split(self, arguments: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        points, unknowns = np.hsplit(arguments, [self._coordinates])
        return points.reshape(len(points), self.vertices.shape[1], -1), values, unknowns

    def _residuals(self, arguments: Floats, values: Floats) -> Floats:
        if not len(arguments):
            return np.empty(0)
        return self.source._residuals(*self._split(arguments, values))

    def _derivatives(self, arguments: Floats) -> Floats:
        if self.source.jacobian is None or not len(arguments):
            return self._differences(arguments)
        return self.source._derivatives(*self._split(arguments, self._values))

    def _differences(self, arguments: Floats) -> Floats:
        """Central differences, with all the shifted copies of many rows in one call."""
        rows, width = arguments.shape
        shifts = np.stack([np.eye(width), -np.eye(width)])[:, :, None]
        derivatives = np.empty((rows, width))
        for some in np.array_split(np.arange(rows), 2 * arguments.size // _ROWS_AT_ONCE + 1):
            at = arguments[some]
            steps = np.maximum(_STEP * self._column_units, _LEAST_RELATIVE_STEP * np.abs(at))
            steps = (at + steps) - at  # one that floating point can take
            shifted = (at + shifts * steps).reshape(-1, width)
            residuals = self._residuals(shifted, self._values[np.tile(some, 2 * width)])
            up, down = residuals.reshape(2, width, len(some))
            with np.errstate(invalid="ignore"):
                derivatives[some] = (up - down).T / (2 * steps)
        return derivatives


def matched_unknowns(
    terms: Sequence[Observed], x: Floats, parameters: Floats, targets: Sequence[Floats] = ()
) -> Floats:
    """The parameters with which the residuals at `x` come nearest the `targets`, or else 0.

    Each owner first takes the best of what single rows ask for. That resists wild rows, and finds
    an angle's value wherever its circle is cut.
    """
    goals = targets or [np.zeros(len(term.vertices)) for term in terms]
    pairs = [pair for pair in zip(terms, goals, strict=True) if len(pair[0].units)]
    parameters = parameters.copy()

    def misses(parameters: Floats) -> Floats:
        total = np.zeros(len(parameters))
        for term, goal in pairs:
            sizes = np.abs(term.measure(x, parameters).residuals - goal) * np.sqrt(term.weights)
            for column in np.asarray(term.parameters).T:
                total += np.bincount(column, sizes, len(total))
        return total

    for term, goal in pairs * _SWEEPS:
        for number, column in enumerate(np.asarray(term.parameters).T, term._coordinates):
            measurement = term.measure(x, parameters)
            slopes = term.jacobian(measurement)[:, number]
            asked = (goal - measurement.residuals) / np.where(slopes == 0, np.inf, slopes)
            asked = (parameters[column] + asked)[np.lexsort((asked, column))]
            owners, counts = np.unique(column, return_counts=True)
            least = misses(parameters)
            for rank in counts // 2, counts // 4, 3 * counts // 4:
                trial = parameters.copy()
                trial[owners] = asked[counts.cumsum() - counts + rank]
                better = owners[(found := misses(trial))[owners] < least[owners]]
                parameters[better], least[better] = trial[better], found[better]
    for _ in range(_JOINT_STEPS * any(len(term.units) > 1 for term, _ in pairs)):
        matrices, gaps = [], []
        for term, goal in pairs:
            measurement, roots = term.measure(x, parameters), np.sqrt(term.weights)
            matrix = term.sparse_jacobian(measurement, x, parameters)[:, x.size :]
            matrices.append(sparse.diags_array(roots) @ matrix)
            gaps.append(roots * (goal - measurement.residuals))
        trial = parameters + least_squares_solution(sparse.vstack(matrices), np.concatenate(gaps))
        if misses(trial).sum() >= misses(parameters).sum():
            break
        parameters = trial
    return parameters
