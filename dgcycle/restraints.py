"""What is known about the points besides the lengths of edges.

Give these to :meth:`dgcycle.Instance.with_restraints`. Each names its vertices by label, and is in
the data's units. Its `weight` multiplies its squared error, and its `name` appears in reports.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from dgcycle._util._arguments import positive_number
from dgcycle.errors import InputError

__all__ = ["AnyOf", "Separation", "SummedDistance", "Torsion", "Volume"]


class _Restraint:
    name: str
    _place: tuple[str, int] | None = None  # its file and line, if it was read from one

    def _labels(self) -> Iterable[Hashable]:
        raise NotImplementedError

    def _leaves(self) -> Iterable[_Restraint]:
        return (self,)

    def _lengths(self) -> Iterable[float]:
        """What it says about the size of things."""
        return ()

    def _check_dimension(self, dim: int) -> None:
        pass

    def _unit(self, length: str, dim: int) -> str:
        """That of a violation, given that of a length."""
        return length

    @property
    def _handed(self) -> bool:
        """Whether a mirror image can break it."""
        return False

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)


@dataclass(frozen=True)
class Volume(_Restraint):
    """Bounds on the signed volume of a simplex of K + 1 vertices.

    That is det(b − a, c − a, d − a) / 6 in space, and in the plane the area of a triangle, which
    is positive if it runs anticlockwise. ``Volume(vertices, lower=0)`` fixes only the hand.
    """

    vertices: Sequence[Hashable]
    lower: float = -math.inf
    upper: float = math.inf
    _: KW_ONLY
    weight: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        self._set(vertices=_distinct("a Volume", self.vertices))
        _check_interval(self)

    def _labels(self) -> Iterable[Hashable]:
        return self.vertices

    def _check_dimension(self, dim: int) -> None:
        if len(self.vertices) != dim + 1:
            raise InputError(f"in dimension {dim} a Volume has {dim + 1} vertices; got {self!r}")

    def _unit(self, length: str, dim: int) -> str:
        return length and length + {1: "", 2: "²", 3: "³"}.get(dim, f"^{dim}")

    @property
    def _handed(self) -> bool:
        return self.lower != -self.upper


@dataclass(frozen=True)
class Torsion(_Restraint):
    """An arc, in degrees, for the dihedral angle of four vertices in space.

    The sign is IUPAC's: looking from the second vertex to the third, clockwise is positive. The
    arc runs up from `lower` to `upper`, so 170 to −170 is 20° wide. It repeats every `period`
    degrees: ``Torsion(vertices, 40, 80, period=120)`` allows the three staggered positions.
    """

    vertices: Sequence[Hashable]
    lower: float
    upper: float
    _: KW_ONLY
    period: float = 360.0
    weight: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        self._set(vertices=_distinct("a Torsion", self.vertices, 4))
        _check_numbers(self)
        if not math.isfinite(self.lower + self.upper):
            raise InputError(f"the limits of a Torsion must be finite; got {self!r}")
        self._set(period=positive_number("the period of a Torsion", self.period))
        if not math.isclose(360 / self.period, round(360 / self.period)):
            raise InputError(f"the period of a Torsion must divide 360; got {self.period:g}")

    def _labels(self) -> Iterable[Hashable]:
        return self.vertices

    def _check_dimension(self, dim: int) -> None:
        if dim != 3:
            raise InputError(f"a Torsion needs dimension 3, and the instance has dimension {dim}")

    def _unit(self, length: str, dim: int) -> str:
        return "degrees"

    @property
    def _width(self) -> float:
        width = self.upper - self.lower
        return min(width, 360.0) if width >= 0 else width % 360

    @property
    def _handed(self) -> bool:
        return self._width < self.period and (2 * self.lower + self._width) % self.period != 0


@dataclass(frozen=True)
class SummedDistance(_Restraint):
    """Bounds on (Σ d⁻⁶)^(−1/6) over some pairs, which is a little less than their least distance.

    An upper bound says that some pair is close, without saying which.
    """

    pairs: Sequence[tuple[Hashable, Hashable]]
    lower: float = 0.0
    upper: float = math.inf
    _: KW_ONLY
    weight: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        self._set(pairs=_pairs("a SummedDistance", self.pairs))
        _check_interval(self)
        if not self.pairs or self.lower < 0 or self.upper == 0:
            raise InputError(
                f"a SummedDistance needs a pair, and bounds that allow a length; got {self!r}"
            )

    def _labels(self) -> Iterable[Hashable]:
        return (label for pair in self.pairs for label in pair)

    def _lengths(self) -> Iterable[float]:
        return (limit for limit in (self.lower, self.upper) if 0 < limit < math.inf)


@dataclass(frozen=True)
class Separation(_Restraint):
    """Every two points are at least `distance` apart, plus their two `radii`.

    `radii` maps labels to lengths, and is 0 for the others. The pairs in `exempt` may come closer,
    and so may the ends of an edge that has a distance or a lower bound of its own.
    """

    distance: float = 0.0
    _: KW_ONLY
    radii: Mapping[Any, float] | Sequence[tuple[Hashable, float]] = ()
    exempt: Sequence[tuple[Hashable, Hashable]] = ()
    weight: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        try:
            radii = dict(self.radii)
        except (TypeError, ValueError):
            raise InputError("the radii of a Separation must map labels to lengths") from None
        self._set(
            distance=positive_number("a Separation's distance", self.distance, zero_allowed=True),
            radii=tuple(
                (label, positive_number(f"the radius of {label!r}", radius, zero_allowed=True))
                for label, radius in radii.items()
            ),
            exempt=_pairs("a Separation", self.exempt),
            weight=positive_number("the weight of a Separation", self.weight),
            name=str(self.name),
        )
        if not self.distance and not any(radii.values()):
            raise InputError("a Separation needs a distance or a radius above 0")

    def __repr__(self) -> str:
        sizes = f"{len(self.radii)} radii, {len(self.exempt)} exempt pairs"
        return f"Separation({self.distance:g}, {sizes})"

    def _labels(self) -> Iterable[Hashable]:
        return (*dict(self.radii), *(label for pair in self.exempt for label in pair))

    def _lengths(self) -> Iterable[float]:
        return (self.distance + 2 * max(dict(self.radii).values(), default=0.0),)


@dataclass(frozen=True)
class AnyOf(_Restraint):
    """At least one of some alternatives holds.

    Each is a :class:`Volume`, a :class:`Torsion` or a :class:`SummedDistance`, or a list of those
    that must hold together.
    """

    alternatives: Sequence[Any]
    _: KW_ONLY
    name: str = ""

    def __post_init__(self) -> None:
        options = tuple(
            (option,) if isinstance(option, _Restraint) else _items("an alternative", option)
            for option in _items("the alternatives of an AnyOf", self.alternatives)
        )
        self._set(alternatives=options, name=str(self.name))
        simple = all(isinstance(leaf, Volume | Torsion | SummedDistance) for leaf in self._leaves())
        if not (options and all(options) and simple):
            raise InputError(
                "an AnyOf needs alternatives, each of one or more Volume, Torsion or SummedDistance"
            )

    def _leaves(self) -> Iterable[_Restraint]:
        return (leaf for option in self.alternatives for leaf in option)

    def _labels(self) -> Iterable[Hashable]:
        return (label for leaf in self._leaves() for label in leaf._labels())

    def _lengths(self) -> Iterable[float]:
        return (length for leaf in self._leaves() for length in leaf._lengths())

    def _check_dimension(self, dim: int) -> None:
        for leaf in self._leaves():
            leaf._check_dimension(dim)

    def _unit(self, length: str, dim: int) -> str:
        units = {leaf._unit(length, dim) for leaf in self._leaves()}
        return units.pop() if len(units) == 1 else length

    @property
    def _handed(self) -> bool:
        return any(leaf._handed for leaf in self._leaves())


def _checked(restraints: Any, labels: Mapping[Hashable, int], dim: int) -> tuple[_Restraint, ...]:
    """The restraints, if an instance with these labels can take them."""
    if isinstance(restraints, _Restraint):
        restraints = (restraints,)
    for number, restraint in enumerate(restraints := _items("the restraints", restraints)):
        if not isinstance(restraint, _Restraint):
            raise InputError(f"restraint {number} is {restraint!r}, not one of dgcycle.restraints")
        restraint._check_dimension(dim)
        for label in restraint._labels():
            if label not in labels:
                which = f"restraint {restraint.name or number} ({type(restraint).__name__})"
                raise InputError(f"{which} names {label!r}, which is not a vertex of the instance")
    return restraints


def _items(what: str, values: Any) -> tuple[Any, ...]:
    try:
        return tuple(values.tolist() if hasattr(values, "tolist") else values)
    except TypeError:
        raise InputError(f"{what} must be a list; got {values!r}") from None


def _distinct(owner: str, labels: Any, count: int | None = None) -> tuple[Hashable, ...]:
    labels = _items(f"the vertices of {owner}", labels)
    try:
        distinct = len(set(labels))
    except TypeError:
        raise InputError(f"the labels in {owner} must be hashable; got {labels!r}") from None
    if distinct != len(labels) or count not in (None, distinct):
        raise InputError(f"{owner} needs {count or 'all'} different vertices; got {labels!r}")
    return labels


def _pairs(owner: str, pairs: Any) -> tuple[tuple[Hashable, ...], ...]:
    """Each once, whichever way round it is given."""
    found: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
    for pair in _items(f"the pairs of {owner}", pairs):
        ends = _distinct(f"each pair of {owner}", (pair,) if isinstance(pair, str) else pair, 2)
        found.setdefault(frozenset(ends), ends)
    return tuple(found.values())


def _check_numbers(restraint: Volume | Torsion | SummedDistance) -> None:
    kind = type(restraint).__name__
    for limit in (restraint.lower, restraint.upper):
        if not isinstance(limit, Real) or math.isnan(limit):
            raise InputError(f"the limits of a {kind} must be numbers; got {limit!r}")
    restraint._set(
        lower=float(restraint.lower),
        upper=float(restraint.upper),
        weight=positive_number(f"the weight of a {kind}", restraint.weight),
        name=str(restraint.name),
    )


def _check_interval(restraint: Volume | SummedDistance) -> None:
    _check_numbers(restraint)
    lower, upper = restraint.lower, restraint.upper
    if lower > upper or lower == math.inf or upper == -math.inf:
        kind = type(restraint).__name__
        raise InputError(f"a {kind} cannot be at least {lower:g} and at most {upper:g}")
