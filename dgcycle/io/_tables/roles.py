"""Which column of an edge list takes which role. A doubt is a question, with an option to copy."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from dgcycle._util._arguments import one_of
from dgcycle.errors import InputError
from dgcycle.io._tables import evidence
from dgcycle.io._tables.evidence import (
    could_be_labels,
    holds_fractions,
    holds_times,
    key_of,
    measure_named,
)
from dgcycle.io._text.labels import folded
from dgcycle.io._text.numbers import (
    is_fraction,
    is_measure,
    is_number,
    magnitude,
    split_name,
    unit_named,
)
from dgcycle.io._text.source import Source
from dgcycle.io._text.table import is_counter

Roles: TypeAlias = dict[str, list[int]]  # only an end can have several columns

ENDS = ("source", "target")
LENGTHS = ("distance", "lower", "upper")
ROLES = (*ENDS, *LENGTHS, "weight", "sigma", "unit")
_RIVALS = {"distance": LENGTHS[1:], "lower": LENGTHS[:1], "upper": LENGTHS[:1]}
_RIVALS |= {"weight": ("sigma",), "sigma": ("weight",)}
_OFFERED = 4  # options in one message, which must stay readable
SKIP = ("", "_", "-", "skip", "ignore")


def parse_columns(columns: Any) -> tuple[Roles, dict[str, str]]:
    """The option `columns`: roles by position, or else by name.

    A list of three header names stands for source, target and distance.
    """
    if columns is None:
        return {}, {}
    if isinstance(columns, str):
        columns = [part.strip() for part in columns.split(",")]
    if not isinstance(columns, Mapping | Sequence) or not columns:
        raise InputError(f"columns must be like 'source,target,distance'; got {columns!r}")
    parts = ["" if part is None else str(part) for part in columns]
    used = [(folded(part), at) for at, part in enumerate(parts) if folded(part) not in SKIP]
    pairs = roles_by_name(columns)
    if not (pairs or set(ENDS) <= dict(used).keys()) and len(used) == len(parts) == 3:
        pairs = list(zip(ROLES, parts, strict=False))
    if not pairs:
        roles: Roles = {}
        for word, at in used:
            role = (measure_named(word) or word).replace("average", "distance")
            roles.setdefault(one_of("column role", role, ROLES), []).append(at)
        if not set(ENDS) <= roles.keys() or roles.keys().isdisjoint(LENGTHS):
            raise InputError("columns must include source, target, and distance or lower or upper")
        if any(len(roles[role]) > 1 for role in roles.keys() - ENDS):
            raise InputError("columns names a role twice")
        return roles, {}
    names = {one_of("column role", role, ROLES): name for role, name in pairs}
    if len(set(names.values())) < len(pairs):
        raise InputError("columns names a role or a column twice")
    return {}, names


def columns_named(wanted: str, names: Sequence[str]) -> list[int]:
    """The column of this name, or those of several joined by +. None, if one is absent.

    A name may leave out its column's unit, if no other column then has it.
    """
    keys = list(map(folded, names))
    for parts in ([wanted], wanted.split("+")):
        if all(folded(part) in keys for part in parts):
            return [names.index(p) if p in names else keys.index(folded(p)) for p in parts]
    bare = [at for at, name in enumerate(names) if _without_unit(name) == folded(wanted)]
    return bare if len(bare) == 1 else []


def _without_unit(name: str) -> str:
    bare, unit = split_name(name)
    return bare if unit_named(unit) else folded(name)


def roles_by_name(columns: Any) -> list[tuple[str, str]]:
    """Each role and its column's name, from a mapping or from parts such as ``source=tx``."""
    if isinstance(columns, Mapping):
        return [(folded(role), str(name)) for role, name in columns.items()]
    parts = [str(part or "").partition("=") for part in columns]
    is_named = any(sign for _, sign, _ in parts)
    return [(folded(role), name.strip()) for role, _, name in parts if is_named]


@dataclass
class Columns:
    source: Source
    names: list[str]  # empty where a column has none
    cells: list[list[str]]  # the top of each column
    line: int | None = None
    roles: Roles = field(default_factory=dict)
    guesses: list[tuple[str, Roles]] = field(default_factory=list)
    """What to warn of, each with the roles that would be the alternative."""

    @property
    def measures(self) -> dict[str, int]:
        return {role: self.roles[role][0] for role in ROLES[2:-1] if role in self.roles}

    @property
    def free(self) -> list[int]:
        taken = {at for columns in (*self.roles.values(), self.heights) for at in columns}
        return [at for at in range(len(self.names)) if at not in taken]

    @cached_property
    def heights(self) -> list[int]:
        return evidence.heights_above_marks(self.names)

    @property
    def clock(self) -> str:
        """The name of a column of times that has no role, if there is one."""
        found = (at for at in self.free if holds_times(self.names[at], self.cells[at]))
        return next((self.names[at] for at in found), "")

    def title(self, *columns: int) -> str:
        return "+".join(self.names[at] or f"#{at + 1}" for at in columns)

    def option(self, **changes: list[int]) -> str:
        """The option that gives the present roles with these changes, by name if that can be."""
        dropped = {rival for role in changes for rival in _RIVALS.get(role, ())}
        taken = {at for columns in changes.values() for at in columns}
        roles = {r: c for r, c in self.roles.items() if r not in dropped and taken.isdisjoint(c)}
        roles = {role: found for role in ROLES if (found := (roles | changes).get(role))}
        role_at = {at: role for role, columns in roles.items() for at in columns}
        names = [self.names[at] for at in role_at]
        if all(
            re.fullmatch(r"[^,=+]+", name) and not is_number(name) and self.names.count(name) == 1
            for name in names
        ):
            parts = [f"{role}={self.title(*columns)}" for role, columns in roles.items()]
        else:
            parts = [role_at.get(at, "skip") for at in range(max(role_at) + 1)]
        return self.source.option("columns", ",".join(parts))

    def question(self, doubt: str, *answers: Roles) -> InputError:
        usable = [answer for answer in answers if not self._has_loops(self.roles | answer)]
        options = [*dict.fromkeys(self.option(**answer) for answer in usable or answers)][:_OFFERED]
        advice = f": name the columns, as in {' or '.join(options)}" if answers else ""
        return self.source.error(doubt + advice, self.line)

    def likeliest(self) -> list[Roles]:
        """An answer to offer when names are no help: two columns of labels, and then numbers."""
        labels = [at for at in range(len(self.names)) if self._holds_labels(at)]
        numeric = sorted(
            filter(self._holds_numbers, range(len(self.names))),
            key=lambda at: (
                measure_named(self.names[at]) not in LENGTHS,
                sum(label < at for label in labels) < 2,
                not any(map(is_fraction, self.cells[at])),
            ),
        )
        for length in numeric:
            ends = [at for at in labels if at < length][-2:]
            if len(ends := [*ends, *(at for at in labels if at > length)]) > 1:
                return [{"source": ends[:1], "target": ends[1:2], "distance": [length]}]
        return []

    def assign(self, whole: Callable[[int], list[str]]) -> None:
        """The option counts first, then names, and then order. `whole` gives all of a column."""
        self.roles, wanted = parse_columns(self.source.columns)
        if any(at >= len(self.names) for columns in self.roles.values() for at in columns):
            raise self.question(f"the table has only {len(self.names)} columns")
        for role, name in wanted.items():
            self.roles[role] = columns_named(name, self.names)
            if not self.roles[role] or (len(self.roles[role]) > 1 and role not in ENDS):
                found = ", ".join(self.names[:12])
                raise self.question(f"no header has the columns {name!r}: there are only {found}")
        if (by := self.source.by) is not None:
            if len(found_by := columns_named(by, self.names)) != 1:
                raise self.question(f"no header has the column {by!r} of --by")
            if found_by[0] not in self.free:
                raise self.question(f"the column {by!r} of --by cannot have another role too")
            self.roles["by"] = found_by
        self.assign_units()
        if self.source.columns is not None and not wanted:
            return
        # A question waits until the other roles are known, so that its answer is complete.
        doubts = [*self._ends_by_name(), *self._measures_by_name()]
        if not set(ENDS) <= self.roles.keys():
            self._ends_by_order()
        if self.roles.keys().isdisjoint(LENGTHS[:1]) and not set(LENGTHS[1:]) <= self.roles.keys():
            self._length_by_elimination(wanted, whole)
        if doubts:
            raise self.question(*doubts[0])
        for end in (end for end in ENDS if end not in wanted):
            at = self.roles[end][0]
            if key_of(self.names[at]) != end and holds_times(self.names[at], self.cells[at]):
                doubt = f"the column {self.title(at)} holds times, which would become labels"
                raise self.question(doubt, *self.likeliest() or [{}])

    def assign_units(self) -> None:
        for at in filter(self._holds_units, self.free):
            self.roles.setdefault("unit", [at])

    def _has_loops(self, roles: Roles) -> bool:
        """Whether these roles put a distance between a point and itself."""
        used = [roles.get(role, []) for role in ROLES[:3]]
        cells = (zip(*(self.cells[at] for at in found), strict=True) for found in used)
        return any(a == b and magnitude(d[0]) for a, b, d in zip(*cells, strict=False))

    def _guess(self, doubt: str, latter: Roles | None = None) -> None:
        advice = "For the latter" if latter else "To confirm or change that"
        self.guesses.append((f"{doubt}. {advice}", latter or {}))

    def _holds_labels(self, at: int) -> bool:
        name = self.names[at]
        if measure_named(name) or evidence.is_coordinate(name):
            return False
        if evidence.is_bookkeeping(name) and (
            name or (any(self.names) and is_counter(self.cells[at]))
        ):
            return False
        is_dash = not any(map(str.isalnum, "".join(self.cells[at])))  # as in a - b 3.5
        return not is_dash and could_be_labels(name, self.cells[at])

    def _holds_units(self, at: int) -> bool:
        cells = self.cells[at]
        if measure_named(self.names[at]) == "unit":  # which may also mean a device, such as U1
            return any(unit_named(cell) or (cell.isalpha() and len(cell) > 2) for cell in cells)
        return at > 2 and all(map(unit_named, cells)) and any(map(is_number, self.cells[at - 1]))

    def _holds_numbers(self, at: int) -> bool:
        cells = self.cells[at]
        return any(map(is_measure, cells)) and not holds_times(self.names[at], cells)

    def _ends_by_name(self) -> list[tuple[Any, ...]]:
        pairs = [p for p in evidence.end_pairs(self.names) if set(p[:2]) <= set(self.free)]
        fit = [p for p in pairs if all(could_be_labels("", self.cells[at]) for at in p[:2])]
        pairs = fit or [p for p in pairs if p[3] or not all(map(is_number, self.cells[p[0]]))]
        if not pairs or self.roles.keys() & set(ENDS):
            return []
        source, target, mark, _ = pairs[0]
        self.roles |= {"source": [source], "target": [target]}
        labels = self.cells[source] + self.cells[target]
        for one, other, other_mark, usual in pairs[1:]:
            # A second pair that only describes the vertices of the first is no rival.
            others = self.cells[one] + self.cells[other]
            describes = len(set(zip(labels, others, strict=True))) == len(set(labels))
            # Anything describes labels that never repeat, such as the times of a log.
            describes &= len(set(labels)) < len(labels) or len(set(others)) == len(others)
            if describes or not (usual or other_mark == mark):
                continue
            doubt = (
                f"both {self.title(source)!r} with {self.title(target)!r} and {self.title(one)!r} "
                f"with {self.title(other)!r} could name the ends"
            )
            second = {"source": [one], "target": [other]}
            if key_of(self.names[source]) == "source" and other_mark != mark:
                self._guess(doubt, second)
                continue
            alike = [pair for pair in fit if pair[2] == mark]
            joined = {end: sorted({pair[at] for pair in alike}) for at, end in enumerate(ENDS)}
            return [(doubt, *[joined] * (other_mark == mark), {}, second)]
        return []

    def _measures_by_name(self) -> list[tuple[Any, ...]]:
        settled = {*self.roles, *(rival for role in self.roles for rival in _RIVALS.get(role, ()))}
        claims: Roles = {}
        is_alphabet = [*map(folded, self.names[:4])] == [*"abcd"]  # and d is then no distance
        for at in [] if is_alphabet else self.free:
            claims.setdefault(measure_named(self.names[at]) or "", []).append(at)
        # To a surveyor SD is the slope distance, if no other column can be the distance.
        names = [self.names[at] for at in claims.get("", ()) if self._holds_numbers(at)]
        is_alone = all(name == "V" or evidence.is_bookkeeping(name) for name in names)
        is_alone &= {*claims, *self.roles}.isdisjoint((*LENGTHS, "average"))
        is_alone &= bool(self.heights) or any(map(evidence.is_angle, self.names))
        if is_alone and [key_of(self.names[at]) for at in claims.get("sigma", ())] == ["sd"]:
            claims["distance"] = claims.pop("sigma")
        if "average" in claims:
            claims.setdefault("distance", claims["average"])
        doubts = []
        for role in (role for role in ROLES[2:-1] if role in claims and role not in settled):
            exact = [at for at in claims[role] if folded(self.names[at]) == role]
            best, *rest = dict.fromkeys([*exact, *claims[role]])
            self.roles[role] = [best]
            if rest:
                doubt = f"both {self.title(best)!r} and {self.title(rest[0])!r} could be the {role}"
                if len(exact) == 1:
                    self._guess(doubt, {role: rest[:1]})
                else:
                    doubts.append((doubt, {role: [best]}, {role: rest[:1]}))
        return doubts

    def _ends_by_order(self) -> None:
        lacking, free = [end for end in ENDS if end not in self.roles], self.free
        if self.measures:
            found = [at for at in free if self._holds_labels(at)]
            before = [at for at in found if at < min(self.measures.values())]
            found = before if len(before) == len(lacking) else found
            found = free if len(free) == len(lacking) else found
        else:
            is_indexed = any(self.names) and not key_of(self.names[0]).removeprefix("unnamed0")
            found = free[is_indexed and is_counter(self.cells[0]) :][: len(lacking)]
        if sum(evidence.is_coordinate(self.names[at]) for at in free[:3]) > 1 and (
            len(found) < 2 or any(evidence.is_coordinate(self.names[at]) for at in found)
        ):
            raise self.question(
                "this holds coordinates, not the labels of two ends. Known positions belong in "
                "the file of --anchors, and this one needs rows of two labels and a distance"
            )
        if len(found) != len(lacking):
            raise self.question("cannot tell which columns name the two ends", *self.likeliest())
        if not self.measures and any(holds_fractions(self.cells[at]) for at in found):
            raise self.question(
                "this is neither a square or triangular matrix with zeros on its diagonal, nor "
                "rows that start with two labels",
                *self.likeliest(),
            )
        self.roles |= {end: [at] for end, at in zip(lacking, found, strict=True)}
        is_odd = any(evidence.is_bookkeeping(self.names[at]) for at in found)
        if self.measures and (is_odd or any(map(self._holds_labels, self.free))):
            self._guess(f"read {' and '.join(map(self.title, found))} as the ends")

    def _length_by_elimination(
        self, wanted: dict[str, str], whole: Callable[[int], list[str]]
    ) -> None:
        """No column is named as the distance, so any other numbers could be it."""
        numeric = list(filter(self._holds_numbers, self.free))
        unknown = [at for at in numeric if not evidence.is_bookkeeping(self.names[at])]
        if "weight" in self.roles and "weight" not in wanted and len(self.measures) == 1:
            self.roles["distance"] = self.roles.pop("weight")  # as graph libraries call a length
        if named := [self.roles[role][0] for role in LENGTHS if role in self.roles]:
            rivals = [at for at in unknown if not evidence.is_coordinate(self.names[at])]
            if rivals and wanted.keys().isdisjoint(LENGTHS):
                doubt = f"both {self.title(named[0])!r} and {self.title(rivals[0])!r} could be it"
                doubt = f"no column is named as the distance, and {doubt}"
                if any(map(is_fraction, self.cells[rivals[0]])):
                    own = {role: self.roles[role] for role in LENGTHS if role in self.roles}
                    raise self.question(doubt, {"distance": rivals[:1]}, own)
                self._guess(doubt, {"distance": rivals[:1]})
            return
        after = [at for at in self.free if at > max(self.roles["target"])]
        if not any(evidence.end_pairs(self.names)):
            numeric = unknown = after[:1] + [at for at in after[1:] if at in numeric]
        found, names = unknown or numeric or after[:1], self.names
        angles = [at for at in found if evidence.is_angle(names[at])]
        found = [
            at for at in found if at not in angles and not evidence.is_named_as_point(names[at])
        ]
        if angles and not found:
            raise self.question(
                f"the column {names[angles[0]]!r} holds angles, which only dgcycle.Observations "
                "can fit, and no column holds distances. If it does hold lengths",
                {"distance": angles[:1]},
            )
        if not found:
            raise self.question("found no distances: rows need two labels and a number")
        if len(found) == 1:
            self.roles["distance"] = found
            if any(self.names) and key_of(self.names[found[0]]) != "value":
                listed = ", ".join(self.title(*self.roles[role]) for role in ROLES[:3])
                self._guess(f"read the columns {listed} as source, target and distance")
        elif not self._holds_numbers(found[0]):
            raise self.question("cannot tell which columns name the two ends", *self.likeliest())
        elif found == [2, 3] and not any(self.names) and whole(2) == whole(3):
            self.roles |= {"lower": [2], "upper": [3]}
        else:
            raise self._which_distance(found, whole)

    def _which_distance(self, found: list[int], whole: Callable[[int], list[str]]) -> InputError:
        is_indexed = is_counter(self.cells[0]) or holds_times(self.names[0], self.cells[0])
        answers = (
            self.likeliest()
            if is_indexed and not set(self.cells[1]).isdisjoint(self.cells[2])
            else []
        )
        if found != [2, 3]:
            doubt = f"cannot tell which of the {len(self.names)} columns holds the distance"
            return self.question(doubt, *answers, *[{"distance": [at]} for at in found])
        third, fourth = (list(map(magnitude, whole(at))) for at in found)
        could_bound = all(low <= high for low, high in zip(third, fourth, strict=True) if high)
        return self.question(
            "the fourth column could be an upper bound or a weight, or the distance",
            *answers,
            *[{"lower": [2], "upper": [3]}] * could_bound,
            *[{"distance": [2], "weight": [3]}] * (all(fourth) and "-" not in whole(3)[0][:1]),
            {"distance": [2]},
            *[{"distance": [3]}] * bool(self.names[3] and "-" not in whole(3)[0][:1]),
        )
