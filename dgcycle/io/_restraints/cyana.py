"""CYANA's and DYANA's upper limits (.upl), lower limits (.lol) and dihedral angles (.aco)."""

from __future__ import annotations

import math
import re

from dgcycle.io._restraints.star import NUMBER
from dgcycle.molecules._names import is_angle
from dgcycle.molecules._records import (
    RESIDUE_NUMBER,
    Atoms,
    Place,
    PlacedError,
    Records,
    RestraintList,
    Row,
    checked_weight,
    distance_limits,
    stray_text,
    unread,
)

_RESIDUE = rf"([A-Za-z]?)({RESIDUE_NUMBER})\s+([0-9]?[A-Za-z][\w+-]{{0,5}})"
_ATOM = r"([0-9]?[A-Za-z][\w'\"*#%+]{0,5})"
_REMARK = re.compile(r"(^|\s[-+]?[0-9.]*)[#!].*")
_HEADING = re.compile(_RESIDUE)
# DIANA names the first residue once, on a line of its own.
_DISTANCE = re.compile(rf"(?:{_RESIDUE}\s+)?{_ATOM}\s+{_RESIDUE}\s+{_ATOM}((?:\s+\S+)*)")
_ANGLE = re.compile(rf"(?:{_RESIDUE}\s+)?([A-Za-z]+[0-9]*)\s+(\S+\s+\S+(?:\s+\S+)*)")
# Other text is left out with a warning: real files have remarks that ran over into the next line.
_DAMAGED = re.compile(r"[0-9]\s+[A-Za-z][\w+-]{0,4}\s+[A-Z]\S{0,5}\s+-?[0-9]")
_IN_A_NAME = re.compile(r"(?i)(?<![a-z])(?:(lol|lower)|upl|upper)(?![a-z])")
_IN_A_REMARK = re.compile(
    r"(?i)\.(lol)\b|\.upl\b|\b(?:(lower)|upper)[ _-]+(?:distance )?(?:limit|bound)"
)
# Å: the longest limit of an NOE, and a lower limit that only keeps atoms apart.
_LONGEST_LIMIT, _CONTACT = 8.0, 1.9
CYANAS_OTHERS = (".cco", ".rdc", ".pcs", ".prot", ".peaks")  # couplings, shifts and peaks
_SHARED_PAIRS = 0.9  # of a list: if others give so many a longer limit, these are the lower ones


class _Unsure(RestraintList):
    """Limits that nothing says are upper ones."""


def read_cyana(
    text: str, file: str, name: str, side: str = "", *, among_prose: bool = False
) -> Records:
    """The two kinds of limit look alike. Unless `side` is given, the name or a remark tells."""
    stated = side or _side_in(name.rpartition(".")[2], _IN_A_NAME) or _side_in(name, _IN_A_NAME)
    found = RestraintList(name)
    try:
        prose, remarks = _read_into(found, text, file, stated, among_prose)
    except PlacedError as error:
        return unread(found, error, among_prose)
    _refuse_two_limits(found)
    for number, rows in list(found.restraints.items()):
        if not rows[0].weight:
            found.turned_off += len(found.restraints.pop(number))
    if not stated and not remarks:
        found = _Unsure(name, found.restraints, found.turned_off)
    notes = [f"the limits in {name} are read as {', and as '.join(remarks)}"] * bool(remarks)
    return Records("CYANA restraints", lists=[found], notes=notes + stray_text(file, prose))


def _read_into(
    found: RestraintList, text: str, file: str, stated: str, among_prose: bool
) -> tuple[list[int], list[str]]:
    """Returns the lines of other text, and what remarks said of the limits."""
    heading: tuple[str, ...] | None = None
    side, number, prose, remarks = stated, "", list[int](), list[str]()
    after_rows = False
    for line, whole in enumerate(text.split("\n"), 1):
        place, row = Place(file, line), _uncommented(whole)
        if named := _HEADING.fullmatch(row):
            heading = named.groups()
        elif row and (parsed := _row(row, heading, side, place)) is not None:
            continues, after_rows = parsed.combination == "or", True
            if continues and not number:
                raise PlacedError.at(place, "this continues a restraint, and none comes before it")
            if continues and parsed.is_distance != found.restraints[number][0].is_distance:
                raise PlacedError.at(place, "this continues a restraint of another kind")
            if continues and parsed.is_distance:
                parsed = found.restraints[number][0]._replace(ends=parsed.ends, place=place)
            number = number if continues else f"line {line}"
            found.add(number, parsed._replace(combination=""))
        elif _DAMAGED.search(row) or (re.match(r"-?[0-9]+\s", row) and not among_prose):
            cause = (
                "expected a distance, as '12 ALA HA 15 GLY H 4.5', or a dihedral angle, as "
                "'12 ALA PHI -80 -40'"
            )
            raise PlacedError.at(place, cause)
        else:
            prose += [line] * bool(row)
            # A new heading ends the lower limits. A row that is commented out does not.
            ends = side == "lower" and after_rows and re.search("[A-Za-z]", whole)
            said = _side_in(whole, _IN_A_REMARK) or "upper" * bool(
                ends and not _DAMAGED.search(whole)
            )
            if said and not stated:
                remarks += [f"{said} ones from line {line}"] * (said != side)
                side, after_rows = said, False
    return prose, remarks


def _refuse_two_limits(found: RestraintList) -> None:
    """Other programs write a lower and an upper limit where CYANA has a limit and a weight."""
    rows = [row for row in found.rows if row.is_distance]
    if rows and all(
        min(row.upper, row.lower or math.inf) < row.weight < _LONGEST_LIMIT for row in rows
    ):
        varied = len({row.weight for row in rows}) > 1
        if varied or max(row.upper for row in rows) <= _CONTACT:
            cause = (
                "these look like a lower and an upper limit, where CYANA has a limit and a weight"
            )
            raise PlacedError.at(rows[0].place, f"{cause}: part them into a .lol and a .upl")


def settle_sides(lists: list[RestraintList]) -> list[str]:
    """Decide which of the lists without a telling name hold lower limits, and say so."""
    notes = []
    for unsure in (each for each in lists if isinstance(each, _Unsure) and each.holds_distances):
        others = (row for each in lists if each is not unsure for row in each.rows)
        longest = {frozenset(row.ends): row.upper for row in others if row.upper < math.inf}
        own = [row for row in unsure.rows if row.is_distance]
        below = sum(row.upper < longest.get(frozenset(row.ends), 0) for row in own)
        if lower := below >= _SHARED_PAIRS * len(own):
            for rows in unsure.restraints.values():
                rows[:] = (
                    r._replace(lower=r.upper, upper=math.inf) if r.is_distance else r for r in rows
                )
        notes.append(
            f"{unsure.name} is read as {'lower' if lower else 'upper'} limits: "
            "a name that ends in .upl or .lol decides it"
        )
    return notes


def _uncommented(line: str) -> str:
    """A # within a name is a wildcard."""
    return _REMARK.sub(r"\1", line).strip()


def _side_in(text: str, words: re.Pattern[str]) -> str:
    sides = {"lower" if any(found.groups()) else "upper" for found in words.finditer(text)}
    return sides.pop() if len(sides) == 1 else ""


def _row(text: str, heading: tuple[str, ...] | None, side: str, place: Place) -> Row | None:
    """One that is an alternative to the row before has the combination "or"."""
    if (found := _DISTANCE.fullmatch(text)) and (
        first := found.groups()[:3] if found[2] else heading
    ):
        ends = _atoms(first, found[4]), _atoms(found.groups()[4:7], found[8])
        if not (numbers := _numbers(found[9].split(), 2, place)):
            raise PlacedError.at(place, "the limit is missing: 0 continues the restraint before")
        if not numbers[0]:
            return Row(ends, place, combination="or")
        limits = (numbers[0], math.inf) if side == "lower" else (0.0, numbers[0])
        weight = checked_weight([*numbers, 1.0][1], place)
        return Row(ends, place, *distance_limits(*limits, place), weight)
    if (found := _ANGLE.fullmatch(text)) and (first := found.groups()[:3] if found[2] else heading):
        angle, words = found[4].upper(), found[5].split()
        if not is_angle(angle) and not all(map(NUMBER.fullmatch, words[:2])):
            return None
        values = [word for word in words if not re.fullmatch(r"(?i)or|type=[0-9]", word)]
        if len(numbers := _numbers(values, 3, place)) < 2:
            raise PlacedError.at(place, "a dihedral restraint needs both of its limits")
        lower, upper, weight, *_ = *numbers, 1.0
        either = "or" * (words[-1].upper() == "OR")
        return Row(
            (_atoms(first, ""),), place, lower, upper, checked_weight(weight, place), either, angle
        )
    return None


def _atoms(residue: tuple[str, ...], name: str) -> Atoms:
    chain, code, stated = residue
    return Atoms(chain, str(int(code)), stated, name.upper(), "cyana")


def _numbers(words: list[str], most: int, place: Place) -> list[float]:
    for word in words:
        if not NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            raise PlacedError.at(place, f"{word!r} is not a number: a remark begins with #")
    if len(words) > most:
        raise PlacedError.at(place, f"there are {len(words)} numbers where {most} have a meaning")
    return list(map(float, words))
