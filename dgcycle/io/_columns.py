"""Which column of an edge list holds what."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from dgcycle._support import one_of
from dgcycle.errors import InputError
from dgcycle.io._labels import folded

Roles: TypeAlias = dict[str, int]

ROLES = ("source", "target", "distance", "lower", "upper", "weight", "sigma")
_SKIP = ("", "_", "-", "skip", "ignore")
_END_NAMES = (
    "source/target source/destination source/dest src/dst src/dest src/tgt from/to "
    "origin/destination origin/dest start/end tx/rx sender/receiver transmitter/receiver "
    "initiator/responder anchor/tag tail/head first/second row/col row/column "
    "i/j u/v a/b 1/2 0/1"
)
_END_PAIRS = [pair.split("/") for pair in _END_NAMES.split()]
_NOUNS = re.compile(
    "^(?:{0})+(?=.)|(?<=.)(?:{0})+$".format(
        "node|vertex|point|atom|sensor|station|site|city|item|object|device|label|name|index|idx|id"
    )
)
_NAMES = {
    "distance": "distance distances dist d dij range ranges length len measurement measured "
    "measureddistance measuredrange separation",
    "lower": "lower lowerbound lowerlimit lb lo low min minimum dmin mindist mindistance distmin "
    "distancemin minrange rangemin cl",
    "upper": "upper upperbound upperlimit ub hi high max maximum dmax maxdist maxdistance distmax "
    "distancemax maxrange rangemax cu",
    "weight": "weight weights w wt",
    "sigma": "sigma sigmas σ sd std stdev stddev standarddeviation stderr uncertainty "
    "rangesigma rangestd rangesd distancesigma distancestd distancesd diststd",
}
_ROLE_OF = {name: role for role, names in _NAMES.items() for name in names.split()}
_UNIT = re.compile(
    r"\s*[(\[]\s*(.*?)\s*[)\]]$|[\s_./-]+(?:in\s+)?([kcmnuµμp]?m|(?:kilo|centi|milli)?met(?:er|re)s?"
    r"|mi|miles?|ft|feet|in|inch(?:es)?|yd|a|å|ang|angstroms?|[mnuµμ]?s)$"
)


def unit_of(name: str) -> str | None:
    found = _UNIT.search(folded(name))
    return found and (found[1] or found[2])


def named_roles(header: Sequence[str]) -> Roles:
    """The roles that a header's usual names give. Two names for one role raise InputError."""
    keys = [re.sub(r"[\W_]", "", folded(name)) for name in header]
    roles = _ends(keys)
    claims: dict[str, list[int]] = {}
    for column, name in enumerate(header):
        role = _ROLE_OF.get(re.sub(r"[\W_]", "", _UNIT.sub("", folded(name))))
        if role and column not in roles.values():
            claims.setdefault(role, []).append(column)
    for role, columns in claims.items():
        best = [column for column in columns if keys[column] == role] or columns
        if len(best) > 1 and "source" in roles:
            one, other = (header[column] for column in best[:2])
            raise InputError(
                f"both {one!r} and {other!r} could be the {role}: choose one, as in "
                f"--columns {role}={one} (in Python, columns={{{role!r}: {one!r}}})"
            )
        roles[role] = best[0]
    return roles


def _ends(keys: list[str]) -> Roles:
    bare = [_NOUNS.sub("", key) for key in keys]
    for pair in _END_PAIRS:
        if pair == ["a", "b"] and "c" in keys:  # mere letters, and d is then no distance
            continue
        for names in (keys, bare):
            if all(name in names for name in pair) and not (names is keys and pair[0].isdigit()):
                found = [names.index(name) for name in pair]
                if not keys[found[0]].isdigit():
                    return dict(zip(ROLES, found, strict=False))
    for column, key in enumerate(keys):  # such as p1 and p2
        stem = key[:-1]
        numbered = stem.isalpha() and key[-1] == "1" and stem not in _ROLE_OF
        if numbered and stem + "2" in keys and stem + "3" not in keys:
            return {"source": column, "target": keys.index(stem + "2")}
    return {}


def is_complete(roles: Roles) -> bool:
    measured = roles.keys() & {"distance", "lower", "upper"}
    return "source" in roles and "target" in roles and bool(measured)


def parse_columns(columns: Any) -> dict[str, Any]:
    """The `columns` option as a mapping of role to a position from 0, or to a name.

    A list of header names stands for source, target and then distance, or lower and upper.
    """
    if isinstance(columns, str):
        columns = [part.strip() for part in columns.split(",")]
    if not isinstance(columns, Mapping | Sequence) or not columns:
        raise InputError(f"columns must be like 'source,target,distance'; got {columns!r}")
    if isinstance(columns, Mapping):
        pairs = [(role, str(name)) for role, name in columns.items()]
    elif any("=" in str(part) for part in columns):
        pairs = [tuple(map(str.strip, str(part).partition("=")[::2])) for part in columns]  # type: ignore[misc]
    else:
        return _by_position(["" if part is None else str(part) for part in columns])
    return _distinct([(one_of("column role", folded(role), ROLES), name) for role, name in pairs])


def _by_position(parts: list[str]) -> dict[str, Any]:
    used = [(folded(part), at) for at, part in enumerate(parts) if folded(part) not in _SKIP]
    if not {"source", "target"} <= dict(used).keys() and len(used) == len(parts) == 3:
        return dict(zip(ROLES, parts, strict=False))
    roles = _distinct([(one_of("column role", _ROLE_OF.get(k, k), ROLES), at) for k, at in used])
    if not is_complete(roles):
        raise InputError("columns must include source, target, and distance or lower or upper")
    return roles


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    roles = dict(pairs)
    if len(roles) < len(pairs) or len(set(roles.values())) < len(pairs):
        raise InputError("columns names a role or a column twice")
    return roles


def chosen_roles(header: Sequence[str], wanted: dict[str, Any]) -> Roles | None:
    """The columns asked for by name, and the usual ones for the rest. None if one is absent."""
    keys = [folded(name) for name in header]
    if not all(folded(name) in keys for name in wanted.values()):
        return None
    roles = {
        role: header.index(name) if name in header else keys.index(folded(name))
        for role, name in wanted.items()
    }
    taken = set(roles)
    for rivals in ({"distance"}, {"lower", "upper"}), ({"weight"}, {"sigma"}):
        for one, other in (rivals, rivals[::-1]):
            taken |= other if one & roles.keys() else set()
    rest = [
        "" if at in roles.values() or named_roles([name]).keys() & taken else name
        for at, name in enumerate(header)
    ]
    return named_roles(rest) | roles


def header_roles(names: Sequence[str], wanted: dict[str, str]) -> Roles | None:
    roles = chosen_roles(names, wanted) if wanted else named_roles(names)
    if roles is None:
        return None
    if "weight" in roles and not roles.keys() & ROLES[2:5] and "weight" not in wanted:
        roles["distance"] = roles.pop("weight")  # as graph libraries call an edge's length
    others = [at for at, name in enumerate(names) if name and at not in roles.values()]
    if (
        len(others) == 2
        and not roles.keys() & ROLES[:2]
        and others[1] < min(roles.values(), default=0)
    ):
        roles |= dict(zip(ROLES, others, strict=False))
    if not is_complete(roles):
        return None
    units = {unit_of(names[roles[r]]) for r in (*ROLES[2:5], "sigma") if r in roles}
    if len(units - {None}) > 1:
        listed = " and ".join(sorted(filter(None, units)))
        raise InputError(f"the columns are in different units, {listed}: convert them to one")
    return roles
