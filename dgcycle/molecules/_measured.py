"""Measured restraints: matching each to atoms, judging those that fail, and weighing the rest."""

from __future__ import annotations

import math
from itertools import groupby, product
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from dgcycle._util._wording import counted, listed
from dgcycle.errors import InputError
from dgcycle.molecules._matching import Matcher, Unmatched
from dgcycle.molecules._records import Atom, Place, PlacedError, RestraintList, Row, Selection
from dgcycle.molecules._sequence import Sequence
from dgcycle.restraints import AnyOf, SummedDistance, Torsion

_DIHEDRAL = 2.0  # the weight of a measured angle: 10° off costs as much as a distance 0.5 Å off
# Shares of the restraints that may match no atom. A ligand that the sequence lacks can take a fifth
# with it. A name that is wrong for its residue is rare, unless the sequence is not the right one.
_MOST_UNMATCHED, _MOST_WRONG, _MOST_WRONG_IN_A_FILE = 1 / 3, 0.1, 0.25
_WORTH_RENUMBERING = 0.02  # past this share, another numbering that cures them is looked for
_FEW = 5  # so many are never too many, unless they are all
_MOST_ALTERNATIVES = 1000  # of one combination


class Matched(NamedTuple):
    """A restraint, with the atoms of each of its rows that has any."""

    name: str
    rows: list[tuple[Row, list[tuple[Atom, ...]]]]

    @property
    def first(self) -> Row:
        return self.rows[0][0]


class Skipped(NamedTuple):
    """A row that matches no atom. It may take its `whole` restraint with it."""

    place: Place
    cause: str
    kind: str
    whole: bool


def matched(lists: list[RestraintList], matcher: Matcher) -> tuple[list[Matched], list[Skipped]]:
    restraints, skipped = [], list[Skipped]()
    for each, (number, stated) in ((own, item) for own in lists for item in own.restraints.items()):
        rows, failures = [], list[Skipped]()
        for row in stated:
            try:
                rows.append((row, _atoms(row, matcher, each.floating)))
                ends = (end for end in row.ends if isinstance(end, Selection))
                causes = (cause for end in ends for cause in matcher.match(end).lacking)
                failures += (Skipped(row.place, cause, "wrong", whole=False) for cause in causes)
            except Unmatched as failure:
                failures.append(Skipped(row.place, str(failure), failure.kind, whole=False))
        # An alternative in a part that is missing may be the true one, and the others then false.
        missing = [failure for failure in failures if failure.kind in ("absent", "unassigned")]
        if missing or not rows:
            skipped.append((missing or failures)[0]._replace(whole=True))
            continue
        if any(row.is_distance and matcher.floats(row, each.floating) for row, _ in rows):
            # A lower limit may hold for only one of a pair.
            rows = [(row._replace(lower=0.0), atoms) for row, atoms in rows]
        restraints.append(Matched(f"{each.name} {number}", rows))
        skipped += failures
    return restraints, skipped


def _atoms(row: Row, matcher: Matcher, floating: bool) -> list[Any]:
    return matcher.pairs(row, floating) if row.is_distance else matcher.corners(row)


def refuse_if_misnumbered(
    restraints: list[Matched], skipped: list[Skipped], matcher: Matcher
) -> None:
    lost = [each for each in skipped if each.whole and each.kind != "unassigned"]
    total = len(lost) + len(restraints)
    if not lost or (restraints and len(lost) <= max(_FEW, _WORTH_RENUMBERING * total)):
        return
    wrong = [each for each in lost if each.kind == "wrong"]
    many = len(lost) > _MOST_UNMATCHED * total or len(wrong) > max(_MOST_WRONG * total, _FEW)
    where = "In all"
    for file in dict.fromkeys(each.place.file for each in wrong):
        own = [each for each in wrong if each.place.file == file]
        size = len(own) + sum(each.first.place.file == file for each in restraints)
        if not many and len(own) > max(_MOST_WRONG_IN_A_FILE * size, _FEW):
            many, lost, total, where = True, own, size, "In this file"
    if numbering := matcher.better_numbering():
        advice = (
            f"Most would match a --sequence with --first-residue {numbering} "
            f"(in Python, first_residue={numbering!r})"
        )
    elif (spoilt := matcher.out_of_register()) and not many:
        advice = (
            f"The names stop fitting near {spoilt}: is a residue missing there, or one too many?"
        )
    elif many:
        advice = "Check it, and that it is numbered as they are: see --sequence and --first-residue"
    else:
        return
    chains = groupby(matcher.sequence.residues.values(), key=lambda residue: residue.chain)
    names = (list(map(str, residues)) for _, residues in chains)
    held = listed([" to ".join(dict.fromkeys((own[0], own[-1]))) for own in names])
    raise PlacedError.at(
        lost[0].place,
        f"{lost[0].cause}. {where}, {len(lost):,} of {counted(total, 'restraint')} match no atom. "
        f"The sequence is {held}. {advice}",
    )


def weighted(restraints: list[Matched], sequence: Sequence) -> list[Any]:
    """Distances first. Programs scale weights as they please, so each file's are its own."""
    weights: dict[tuple[str, bool], list[float]] = {}
    for row, _ in (row for each in restraints for row in each.rows):
        weights.setdefault((row.place.file, row.is_distance), []).append(row.weight)
    units = {key: (1.0 if key[1] else _DIHEDRAL) / median(own) for key, own in weights.items()}
    found = []
    for each in sorted(restraints, key=lambda each: not each.first.is_distance):
        place = each.first.place
        try:
            found.append(_restraint(each, units[place.file, each.first.is_distance], sequence))
        except InputError as error:
            raise PlacedError.at(place, str(error)) from None
        found[-1]._set(_place=place.line and (Path(place.file).name, place.line))
    return found


def _restraint(restraint: Matched, unit: float, sequence: Sequence) -> Any:
    combinations: dict[str, list[tuple[Row, list[tuple[str, ...]]]]] = {}
    for row, atoms in restraint.rows:
        labels = [tuple(map(sequence.label, each)) for each in atoms]
        combinations.setdefault(row.combination, []).append((row, labels))
    name, alternatives = restraint.name, _distances if restraint.first.is_distance else _dihedrals
    options = alternatives(combinations.pop("", []), unit, name)
    for together in combinations.values():
        each = [alternatives([row], unit, name) for row in together]
        if math.prod(map(len, each)) > _MOST_ALTERNATIVES:
            raise InputError(f"a combination has over {_MOST_ALTERNATIVES:,} alternatives")
        options += product(*each)
    return options[0] if len(options) == 1 and not combinations else AnyOf(options, name=name)


def _distances(rows: list[tuple[Row, list[Any]]], unit: float, name: str) -> list[Any]:
    """Rows with the same limits are one sum."""
    pairs: dict[tuple[float, float], list[tuple[str, str]]] = {}
    for row, own in rows:
        pairs.setdefault((row.lower, row.upper), []).extend(own)
    weight = unit * max((row.weight for row, _ in rows), default=0.0)
    return [SummedDistance(own, *limits, weight=weight, name=name) for limits, own in pairs.items()]


def _dihedrals(rows: list[tuple[Row, list[Any]]], unit: float, name: str) -> list[Any]:
    return [
        Torsion(vertices, row.lower, row.upper, weight=unit * row.weight, name=name)
        for row, choices in rows
        for vertices in choices
    ]
