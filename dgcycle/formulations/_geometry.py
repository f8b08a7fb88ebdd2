"""What restraints measure, as formulas that take Pyomo's variables and plain numbers alike."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from dgcycle.formulations import _pyomo as pyo
from dgcycle.formulations._components import squared_norm

Vector = Sequence[Any]


def difference(first: Vector, second: Vector) -> list[Any]:
    return [a - b for a, b in zip(first, second, strict=True)]


def distance(first: Vector, second: Vector) -> Any:
    return pyo.sqrt(squared_norm(difference(first, second)))


def summed_distance(pairs: Iterable[tuple[Vector, Vector]]) -> Any:
    return sum(squared_norm(difference(*pair)) ** -3 for pair in pairs) ** (-1 / 6)


def signed_volume(corners: Sequence[Vector]) -> Any:
    spokes = [difference(corner, corners[0]) for corner in corners[1:]]
    return _determinant(spokes) / math.factorial(len(spokes))


def torsion_from(centre: float, repeats: int, corners: Sequence[Vector]) -> Any:
    """In radians, from the nearest of `repeats` evenly spaced angles, of which one is `centre`.

    Pyomo has no atan2. The half-angle formula stands in, and is smooth but midway between two.
    """
    first, axis, last = (difference(corners[k + 1], corners[k]) for k in range(3))
    normal = _cross(axis, last)
    cos = _dot(_cross(first, axis), normal)  # both times the same positive number
    sin = pyo.sqrt(squared_norm(axis)) * _dot(first, normal)
    odd = repeats
    while odd % 2 == 0:  # or the formula would fail at one of the centres
        cos, sin, centre, odd = cos**2 - sin**2, 2 * sin * cos, 2 * centre, odd // 2
    along = math.cos(centre) * cos + math.sin(centre) * sin
    across = math.cos(centre) * sin - math.sin(centre) * cos
    half = pyo.atan(across / (pyo.sqrt(cos**2 + sin**2) + along))
    return 2 / repeats * (half if odd == 1 else pyo.atan(pyo.tan(odd * half)))


def _determinant(rows: Sequence[Vector]) -> Any:
    if len(rows) == 1:
        return rows[0][0]
    minors = ([[*row[:k], *row[k + 1 :]] for row in rows[1:]] for k in range(len(rows)))
    terms = [entry * _determinant(minor) for entry, minor in zip(rows[0], minors, strict=True)]
    return sum(terms[::2]) - sum(terms[1::2])


def _dot(first: Vector, second: Vector) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _cross(a: Vector, b: Vector) -> list[Any]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]
