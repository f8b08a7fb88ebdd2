"""What restraints show of a molecule that its sequence leaves unsaid. Each finding has a note."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle._util._wording import counted, listed
from dgcycle.molecules._matching import Matcher
from dgcycle.molecules._measured import Matched
from dgcycle.molecules._names import is_cis, standard_form
from dgcycle.molecules._records import (
    RESIDUE_NUMBER,
    Atom,
    Atoms,
    Key,
    Place,
    Residue,
    Row,
    plain_parts,
)
from dgcycle.molecules._sequence import Link, Sequence, number_and_insertion
from dgcycle.molecules._templates import link_length

_BONDED_SULPHURS = 2.6  # Å: an upper limit below this can only mean a disulphide
_STRETCHED = 1.25  # times the length of a bond: a limit below this is no contact
# Å. Hα to a proline's Hα is about 2.3 across a cis bond, and no less than this across a trans one,
# where Hα to Hδ is the short one.
_CIS_CONTACT = 4.3
_OF_A_PHOSPHATE = frozenset({"P", "OP1", "OP2", "O1P", "O2P"})
# Atoms of a side chain have none of these names. XPLOR adds the charge, and CYANA a number.
_ION = re.compile(r"(ZN|MG|MN|FE|CO|NI|CU)(?:\+?[1-3]|[1-3]\+)?|(CA|CD)(?:\+2|2\+)")


def implied_forms(matcher: Matcher, angles: list[Row]) -> tuple[list[Residue], list[str]]:
    """The residues whose form must change, so that the atoms that restraints name are there."""
    sequence, notes = matcher.sequence, []
    names: dict[Key, set[str]] = {key: set() for key in sequence.residues}
    spellings: dict[Key, str] = {}
    for atoms in matcher.named:
        if len(residues := matcher.residues(atoms)) == 1:
            names[residues[0].key].add(atoms.name)
            if standard_form(atoms.residue)[0] == residues[0].name != atoms.residue:
                spellings[residues[0].key] = atoms.residue
    for row in angles:
        for residue in matcher.residues(next(plain_parts(row.ends[0]))) * (row.angle == "BETA"):
            names[residue.key].add("P")
    changed, spelt = [], dict[str, list[Residue]]()
    for key, residue in sequence.residues.items():
        own, spelling, new = sequence.templates[key].neighbours, spellings.get(key, ""), residue
        if is_cis(spelling) and residue.cis is None:
            new = new._replace(cis=True)
            notes.append(f"the restraints call {residue} {spelling}: built cis")
        if residue.variant:
            pass
        elif variant := standard_form(spelling)[1]:
            new = new._replace(variant=variant)
            spelt.setdefault(f"{spelling}: built as {variant}", []).append(residue)
        elif residue.name == "HIS" and "HE2" in names[key] - own.keys():
            new = new._replace(variant="+HE2" + ",-HD1" * ("HD1" not in names[key]))
            notes.append(f"a restraint names {residue}:HE2: built as {new.variant}")
        elif "HO5'" in own and "P" not in own and names[key] & _OF_A_PHOSPHATE:
            new = new._replace(variant="+P")
            notes.append(f"a restraint needs the phosphate of {residue}: built with it")
        changed += [new] * (new != residue)
    notes += (
        f"the restraints call {listed(list(map(str, own)))} {how}" for how, own in spelt.items()
    )
    return changed, notes


def implied_ions(
    matcher: Matcher, place: Place
) -> tuple[list[Residue], dict[Atoms, Atoms], list[str]]:
    """New residues for the metals that restraints name, and what each such name then becomes.

    CYANA's users hang a zinc on a cysteine, and XPLOR's leave it out of the sequence.
    """
    sequence, named = matcher.sequence, matcher.named
    sites: dict[tuple[str, str, str], list[Atoms]] = {}
    for atoms in named:
        if (ion := _ION.fullmatch(atoms.name)) and re.fullmatch(RESIDUE_NUMBER, atoms.code):
            symbol, hosts = ion[1] or ion[2], matcher.residues(atoms)
            stated = hosts[0].name if hosts else atoms.residue or symbol * (atoms.naming == "xplor")
            if stated.startswith(symbol) or (hosts and symbol != "MG"):  # MG is a methyl too
                sites.setdefault((atoms.chain, atoms.code, symbol), []).append(atoms)
    used = {residue.key for each in named if each.code for residue in matcher.residues(each)}
    spare = [residue for key, residue in sequence.residues.items() if key not in used]
    new: list[Residue] = []
    renamed, notes = dict[Atoms, Atoms](), []
    for (chain, code, symbol), spellings in sorted(sites.items(), key=lambda s: int(s[0][1])):
        hosts = matcher.residues(spellings[0])
        if len(hosts) > 1 or (hosts and sequence.components[hosts[0].key].kind == "other"):
            if hosts[0].name == symbol:
                renamed |= {atoms: atoms._replace(residue="", name=symbol) for atoms in spellings}
            continue
        if hosts and (ion_residue := next((r for r in spare if r.name == symbol), None)):
            spare.remove(ion_residue)
        else:
            chain = hosts[0].chain if hosts else chain.strip() or next(iter(sequence.residues))[0]
            numbers = [number_and_insertion(r)[0] for r in (*sequence.residues.values(), *new)]
            numbers += [int(each[1]) for each in sites]
            ion_residue = Residue(
                chain, str(max(numbers) + 1) if hosts else code, symbol, place, "single"
            )
            new.append(ion_residue)
        owner = hosts[0] if hosts else f"residue {code}, which the sequence lacks,"
        notes.append(f"{spellings[0].name} of {owner} is built as the ion {ion_residue}")
        meant = Atoms(*ion_residue.key, "", symbol, "nef")
        renamed |= dict.fromkeys(spellings, meant)
    return new, renamed, notes


def implied_links(sequence: Sequence, restraints: list[Matched]) -> tuple[list[Link], list[str]]:
    """CYANA and XPLOR state a bond between residues by a restraint of about its length."""
    links: dict[frozenset[Atom], Link] = {}
    notes, sites = [], dict[Atom, list[str]]()
    linked = {atom for ends in sequence.bonds for atom in ends}
    for row, (first, second) in _certain_pairs(restraints):
        ends = frozenset((first, second))
        own = [sequence.templates[key] for key, _ in (first, second)]
        elements = {
            each.elements.get(atom) for each, (_, atom) in zip(own, (first, second), strict=True)
        }
        if (
            first[0] == second[0]
            or elements & {"H", None}
            or ends in sequence.bonds
            or ends in links
        ):
            continue
        if row.upper > 2 * _BONDED_SULPHURS:
            continue
        names = [sequence.residues[key] for key, _ in (first, second)]
        metals = [atom for atom in (first, second) if sequence.is_metal(atom)]
        length = link_length(own[0], first[1], own[1], second[1])
        if len(metals) == 1 and "C" not in elements and row.upper < _STRETCHED * length:
            links[ends] = Link(first, second, row.place, min(max(length, row.lower), row.upper))
            sites.setdefault(metals[0], []).extend(map(sequence.label, ends - {*metals}))
        elif metals or not linked.isdisjoint(ends):
            continue
        elif elements == {"S"} and row.upper < _BONDED_SULPHURS:
            links[ends], linked = Link(first, second, row.place), linked | ends
            notes.append("a restraint bonds {} to {}: built as a disulphide".format(*names))
        elif row.upper < _STRETCHED * length and elements - {"N", "O"}:  # no hydrogen bond
            links[ends], linked = Link(first, second, row.place), linked | ends
            labels = map(sequence.label, (first, second))
            notes.append("a restraint bonds {} to {}: built as a link".format(*labels))
    for metal, donors in sites.items():
        notes.append(f"restraints bond {sequence.residues[metal[0]]} to {listed(donors)}: built so")
    return list(links.values()), notes


def _certain_pairs(restraints: list[Matched]) -> Iterator[tuple[Row, tuple[Atom, ...]]]:
    """Rows of one pair that must hold: a restraint's only one, or those of its only combination."""
    for restraint in restraints:
        rows = restraint.rows
        together = len({row.combination for row, _ in rows}) == 1 and rows[0][0].combination
        if together or len({frozenset(pair) for _, pairs in rows for pair in pairs}) == 1:
            yield from (
                (row, pairs[0]) for row, pairs in rows if len(pairs) == 1 and row.is_distance
            )


class Bridges(NamedTuple):
    """Disulphides that restraints ask for without saying between which sulphurs."""

    candidates: list[tuple[Atom, Atom]]
    place: Place

    @property
    def sulphurs(self) -> list[Atom]:
        return sorted({atom for pair in self.candidates for atom in pair})


def ambiguous_disulphides(sequence: Sequence, restraints: list[Matched]) -> Bridges | None:
    linked = {atom for ends in sequence.bonds for atom in ends}
    candidates: dict[tuple[Atom, Atom], Place] = {}
    wanted: set[Atom] = set()
    for restraint in restraints:
        if not all(row.is_distance and row.upper < _BONDED_SULPHURS for row, _ in restraint.rows):
            continue
        pairs = [pair for _, some in restraint.rows for pair in some]
        if any(name != "SG" for pair in pairs for _, name in pair):
            continue
        if not any(frozenset(pair) in sequence.bonds for pair in pairs):
            free = [(min(pair), max(pair)) for pair in pairs if linked.isdisjoint(pair)]
            candidates |= dict.fromkeys(free, restraint.rows[0][0].place)
            wanted |= set.intersection(*map(set, pairs)) or {atom for pair in free for atom in pair}
    # A cysteine that is only among the partners may be a free one.
    if not (pairs := [pair for pair in candidates if wanted.intersection(pair)]):
        return None
    both = [pair for pair in pairs if wanted.issuperset(pair)]
    return Bridges(both if len(wanted) % 2 == 0 and both else pairs, candidates[pairs[0]])


def paired(
    bridges: Bridges, sequence: Sequence, fold: Callable[[list[str]], list[Floats]]
) -> tuple[list[Link], str]:
    """`fold` gives the positions of some atoms in trial models, best first."""
    sulphurs, pairs = bridges.sulphurs, bridges.candidates
    evidence = "no other pairing is possible"
    if len(sulphurs) < 2 * len(pairs):
        votes = []
        for x in fold(list(map(sequence.label, sulphurs))):
            at = dict(zip(sulphurs, x, strict=True))
            votes.append(_closest_pairing({(a, b): math.dist(at[a], at[b]) for a, b in pairs}))
        pairs = max(votes, key=votes.count)
        evidence = f"as in {votes.count(pairs)} of {counted(len(votes), 'trial model')}"
    order = list(sequence.residues)
    places = sorted(sorted(order.index(key) for key, _ in pair) for pair in pairs)
    names = ", ".join(" to ".join(str(sequence.residues[order[at]]) for at in p) for p in places)
    note = f"ambiguous disulphides are paired as {names}, {evidence}: --link decides it instead"
    return [Link(*pair, bridges.place) for pair in pairs], note


def _closest_pairing(lengths: dict[tuple[Atom, Atom], float]) -> list[tuple[Atom, Atom]]:
    import networkx  # which would slow the start of every command

    graph = networkx.Graph()
    graph.add_weighted_edges_from((*pair, length) for pair, length in lengths.items())
    return sorted((min(pair), max(pair)) for pair in networkx.min_weight_matching(graph))


def implied_cis_bonds(
    sequence: Sequence, restraints: list[Matched]
) -> tuple[list[Residue], list[str]]:
    """Where the file does not say, go by ω, or by a proline's sequential NOEs (Wüthrich)."""
    limits: dict[tuple[Key, str], float] = {}
    reasons: dict[Key, str] = {}
    for restraint in restraints:
        row, (atoms, *_) = restraint.rows[0]
        every = [pair for _, pairs in restraint.rows for pair in pairs]
        if not row.is_distance and len(every) == 1 and _is_cis_omega(sequence, row, atoms):
            reasons[max(atoms[1:3], key=lambda atom: atom[1] == "N")[0]] = (
                "a restraint on ω says so"
            )
        elif row.is_distance and len({frozenset(key for key, _ in pair) for pair in every}) == 1:
            for row, pairs in restraint.rows:
                for before, after in (order for pair in pairs for order in (pair, pair[::-1])):
                    if before[1][:2] in ("HA", "QA") and sequence.next.get(before[0]) == after[0]:
                        kind = after[0], after[1][1:2]
                        limits[kind] = min(row.upper, limits.get(kind, row.upper))
    for key in sequence.previous:
        alpha, delta = (limits.get((key, kind), math.inf) for kind in "AD")
        if (
            "CD" in sequence.templates[key].neighbours.get("N", ())
            and alpha <= _CIS_CONTACT
            and alpha < delta
        ):
            reasons.setdefault(key, f"its HA is within {alpha:g} Å of the HA before")
    residues = [sequence.residues[key] for key in reasons if sequence.residues[key].cis is None]
    notes = [
        f"the bond before {residue} is built cis, because {reasons[residue.key]}: "
        "--cis and --trans decide it instead"
        for residue in residues
    ]
    return [residue._replace(cis=True) for residue in residues], notes


def _is_cis_omega(sequence: Sequence, row: Row, atoms: tuple[Atom, ...]) -> bool:
    names = [name for _, name in atoms]
    if frozenset(atoms[1:3]) not in sequence.bonds or sorted(names[1:3]) != ["C", "N"]:
        return False
    # Each end that is not Cα lies across the bond from it.
    cis = 180 * sum(name != "CA" for name in names[::3])
    middle = row.lower + (row.upper - row.lower) % 360 / 2
    narrow = (row.upper - row.lower) % 360 < 180 and row.upper - row.lower < 360
    return narrow and bool(np.cos(np.radians(middle - cis)) > 0.5)
