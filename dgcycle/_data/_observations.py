"""Measurements of the user's own, and the only calls of the functions that state them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dgcycle._util._support import Floats, Ints, frozen
from dgcycle.errors import InputError

_Function = Callable[..., Any]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Observations:
    """Rows of a measurement that dgcycle does not know, stated as a function of NumPy arrays.

    Give them to :meth:`Instance.with_observations`. See :doc:`/observations`.

    Parameters
    ----------
    name : str
        What results and messages call them.
    function : callable
        ``function(points, values, *unknowns)`` returns one residual for each row, which is 0 where
        the row holds. `points` is (rows, ends, K), and each unknown is (rows,). It is called on any
        selection of the rows, with repeats, so it must take all that it needs of them from these.
    ends : sequence of tuples
        The labels of the points that each row reads, equally many in every row.
    values : (rows,) or (rows, columns) array
        What was measured, and whatever else the function needs of each row.
    sigmas : float or (rows,) array, optional
        The standard deviations of the residuals. Without them each row has the weight 1.
    unknowns : mapping of str to sequence, optional
        For each further unknown, the owner of every row: rows with the same owner share one value.
        A single label makes one value for all rows.
    jacobian : callable, optional
        Takes the same arguments, and returns the derivatives in the shape of `points`. With
        unknowns it returns a tuple of those, and then a (rows,) array for each unknown. Without it,
        derivatives are numerical.

    Examples
    --------
    >>> def rise(points, values):
    ...     return points[:, 1, -1] - points[:, 0, -1] - values
    >>> Observations("rise", rise, [("a", "b"), ("b", "c")], [0.42, -1.07], sigmas=0.002)
    Observations('rise', rows=2)
    """

    name: str
    function: _Function | None
    """None in a result that was loaded from a file."""
    ends: tuple[tuple[Hashable, ...], ...]
    values: Floats
    sigmas: Floats | None
    unknowns: dict[str, tuple[Hashable, ...]]
    jacobian: _Function | None

    def __init__(
        self,
        name: str,
        function: _Function,
        ends: Iterable[Iterable[Hashable]],
        values: ArrayLike,
        *,
        sigmas: ArrayLike | None = None,
        unknowns: Mapping[str, Any] | None = None,
        jacobian: _Function | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"Observations take a name first, such as 'direction'; got {name!r}")
        fields = vars(self)
        fields.update(name=name, function=function, jacobian=jacobian)
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise self._error("the function, and any jacobian, must be callable")
        if not isinstance(unknowns, Mapping | None):
            raise self._error("unknowns must map each name to the owners of the rows")
        fields["ends"] = self._checked_ends(ends)
        fields["values"] = self._checked_numbers("value", values)
        fields["sigmas"] = None if sigmas is None else self._checked_sigmas(sigmas)
        fields["unknowns"] = {
            str(unknown): self._checked_owners(unknown, owners)
            for unknown, owners in (unknowns or {}).items()
        }

    def __len__(self) -> int:
        return len(self.ends)

    def __repr__(self) -> str:
        return f"Observations({self.name!r}, rows={len(self)})"

    @property
    def _weights(self) -> Floats:
        return np.ones(len(self)) if self.sigmas is None else self.sigmas**-2.0

    def _error(self, cause: str, row: int | None = None) -> InputError:
        place = "" if row is None else f", row {row}"
        return InputError(f"observations {self.name!r}{place}: {cause}")

    def _checked_ends(self, ends: Any) -> tuple[tuple[Hashable, ...], ...]:
        if not (rows := _as_list(ends)):
            raise self._error("ends must list a tuple of labels for each row, and at least one row")
        for number, row in enumerate(rows):
            if not (labels := _as_list(row)):
                raise self._error(f"the ends must be a tuple of labels; got {row!r}", number)
            rows[number] = row = tuple(labels)
            if len(row) != len(rows[0]):
                cause = f"it has {len(row)} ends, and row 0 has {len(rows[0])}"
                raise self._error(f"{cause}: make Observations for each number of ends", number)
            if not _is_label(row):
                raise self._error(f"a label must be hashable, and not NaN; got {row!r}", number)
        return tuple(rows)

    def _checked_numbers(self, what: str, given: Any) -> Floats:
        try:
            numbers = np.array(given, dtype=float)
        except (TypeError, ValueError):
            rows = enumerate(_as_list(given) or ())
            row, cell = next(((row, cell) for row, cell in rows if not _is_number(cell)), (None, 0))
            cause = "rows differ in length" if row is None else f"got {cell!r}"
            raise self._error(f"each {what} must be a number; {cause}", row) from None
        if numbers.shape[:1] != (len(self),):
            cause = f"there are {len(self):,} rows of ends, but the {what}s have the shape"
            raise self._error(f"{cause} {numbers.shape}")
        if not (finite := np.isfinite(numbers).reshape(len(self), -1).all(axis=1)).all():
            row = int(finite.argmin())
            kind = "NaN (not a number)" if np.isnan(numbers[row]).any() else "infinite"
            raise self._error(f"the {what} is {kind}", row)
        return frozen(numbers)

    def _checked_sigmas(self, given: Any) -> Floats:
        each = [given] * len(self) if _as_list(given) is None else given
        if (sigmas := self._checked_numbers("sigma", each)).ndim > 1:
            raise self._error(f"sigmas must have the shape ({len(self)},), not {sigmas.shape}")
        if sigmas.min() <= 0:
            raise self._error("the sigma must be above 0", int((sigmas <= 0).argmax()))
        return sigmas

    def _checked_owners(self, unknown: str, given: Any) -> tuple[Hashable, ...]:
        owners = _as_list(given)
        if len(owners := [given] * len(self) if owners is None else owners) != len(self):
            cause = f"there are {len(self):,} rows of ends, but {len(owners):,} owners"
            raise self._error(f"{cause} of {unknown!r}")
        for row, owner in enumerate(owners):
            if owner is None or not _is_label(owner):
                cause = f"the owner of {unknown!r} must be a label, not None or NaN; got {owner!r}"
                raise self._error(cause, row)
        return tuple(owners)

    def _ends_of(self, row: int) -> tuple[Hashable, ...]:
        return self.ends[row]

    def _vertices(self, positions: Mapping[Hashable, int]) -> Ints:
        for row, labels in enumerate(self.ends):
            for label in labels:
                if label not in positions:
                    raise self._error(
                        f"{label!r} is not a vertex of the instance. A point that has no distance "
                        "must be among its labels=",
                        row,
                    )
        return np.array([[positions[label] for label in row] for row in self.ends], dtype=np.intp)

    def _residuals(self, points: Floats, values: Floats, unknowns: Floats) -> Floats:
        """`unknowns` has a column for each."""
        residuals = self._call("function", points, values, unknowns)
        return self._in_shape("function", residuals, (len(points),))

    def _derivatives(self, points: Floats, values: Floats, unknowns: Floats) -> Floats:
        """The user's, by each row's coordinates and then its unknowns."""
        parts, rows = self._call("jacobian", points, values, unknowns), len(points)
        parts = list(parts) if isinstance(parts, tuple) else [parts]
        if len(parts) != 1 + len(self.unknowns):
            raise self._error(
                f"the jacobian must return a tuple of {1 + len(self.unknowns)} arrays: the "
                "derivatives by the points, and then those by each unknown"
            )
        by_points = self._in_shape("jacobian", parts[0], points.shape).reshape(rows, -1)
        by_unknowns = (self._in_shape("jacobian", part, (rows,)) for part in parts[1:])
        return np.column_stack([by_points, *by_unknowns])

    def _call(self, which: str, points: Floats, values: Floats, unknowns: Floats) -> Any:
        if self.function is None:
            raise self._error(
                "a saved result does not hold their function. Make the Observations again, and "
                "give them to result.instance.with_observations"
            )
        function, columns = getattr(self, which), unknowns.T.copy()
        try:
            with np.errstate(all="ignore"):
                if which in self._take_names:
                    named = dict(zip(self.unknowns, columns, strict=True))
                    return function(points.copy(), values.copy(), **named)
                return function(points.copy(), values.copy(), *columns)
        except Exception as error:
            raise self._error(
                f"the {which} raised {type(error).__name__}: {error}. It was given points of the "
                f"shape {points.shape}, values of the shape {values.shape}"
                + "".join(f", {unknown}" for unknown in self.unknowns)
                + ". Any rows may be asked for, so what it needs of each belongs in values="
            ) from error

    def _in_shape(self, which: str, returned: Any, shape: tuple[int, ...]) -> Floats:
        if (array := np.asarray(returned)).dtype.kind not in "fiu":
            raise self._error(f"the {which} must return real numbers; got {returned!r:.60}")
        if array.shape != shape:
            cause = f"for {shape[0]:,} rows the {which} must return the shape {shape}"
            raise self._error(f"{cause}, not {array.shape}")
        return array.astype(float)

    @cached_property
    def _take_names(self) -> set[str]:
        """Those of the two functions whose arguments are named after the unknowns."""
        named = set()
        for which in "function", "jacobian":
            with suppress(TypeError, ValueError):
                inspect.signature(getattr(self, which)).bind(0, 0, **self.unknowns)
                named.add(which)
        return named


def joined(
    old: tuple[Observations, ...], given: tuple[Any, ...], positions: Mapping[Hashable, int]
) -> tuple[Observations, ...]:
    """New observations take the place of old ones of the same name."""
    new: dict[str, Observations] = {}
    lists = ([some] if (listed := _as_list(some)) is None else listed for some in given)
    for each in chain.from_iterable(lists):
        if not isinstance(each, Observations):
            raise InputError(f"with_observations takes Observations; got {each!r:.60}")
        if new.setdefault(each.name, each) is not each:
            raise each._error("two are given by this name: rename one, or join their rows")
        each._vertices(positions)
    return tuple(({each.name: each for each in old} | new).values())


def _as_list(items: Any) -> list[Any] | None:
    """None for what is one value, as a text is."""
    items = items.to_numpy() if hasattr(items, "to_numpy") else items
    items = items.tolist() if hasattr(items, "tolist") else items
    return None if isinstance(items, str | bytes) or not isinstance(items, Iterable) else [*items]


def _is_label(label: Any) -> bool:
    if isinstance(label, tuple):
        return all(map(_is_label, label))
    return isinstance(label, Hashable) and not (isinstance(label, float) and np.isnan(label))


def _is_number(cell: Any) -> bool:
    try:
        np.array(cell, dtype=float)
    except (TypeError, ValueError):
        return False
    return True
