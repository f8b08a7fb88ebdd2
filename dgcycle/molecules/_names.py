"""What each program means by the name of a residue, of a set of atoms, or of a dihedral angle."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from dgcycle.molecules._amino_acids import AMINO_ACIDS
from dgcycle.molecules._records import Naming
from dgcycle.molecules._skeleton import AFTER, BEFORE, Skeleton

_BASES = {"ADE": "A", "CYT": "C", "GUA": "G", "THY": "T", "URA": "U", "URI": "U"}
_STANDARD = {*AMINO_ACIDS, "A", "C", "G", "U", "DA", "DC", "DG", "DT"}
_HISTIDINES = {
    **dict.fromkeys(("HIS+", "HISH", "HIP", "HSP"), "+HE2"),
    **dict.fromkeys(("HIST", "HISE", "HIE", "HSE"), "-HD1,+HE2"),
    **dict.fromkeys(("HISD", "HID", "HSD"), "+HD1"),
}
_AMBERS = {"ASH": ("ASP", "+HD2"), "GLH": ("GLU", "+HE2"), "LYN": ("LYS", "-HZ3")}
_XPLOR_WILDCARDS = {"*": ".*", "%": ".", "#": "[0-9]*", "+": "[0-9]"}
# Spellings that no residue uses for another atom.
_SPELLINGS = (
    (r"HN", "H"),
    (r"HT([123])", r"H\1"),
    (r"OT1|OC1|O'", "O"),
    (r"OT2?|OC2|O''", "OXT"),
    (r"O([123])P", r"OP\1"),
    (r"H([35])T", r"HO\1'"),
    (r"HO'([235])", r"HO\1'"),
    (r"H([25]')1", r"H\1"),
    (r"H([25]')2", r"H\1'"),
    (r"C5[AM]", "C7"),
    (r"H5M?([123])", r"H7\1"),
)
_OLDER_GROUPS = ("HT1", "HT2", "HT3", "OT1", "OT2", "H51", "H52", "H53")  # for wildcards to match
_ANGLES = {  # an atom that begins with - or + is in the residue before or after
    "PHI": "- N CA C",
    "PSI": "N CA C +",
    "OMEGA": "-CA - N CA",
    "ALPHA": "- P O5' C5'",
    "BETA": "P O5' C5' C4'",
    "GAMMA": "O5' C5' C4' C3'",
    "DELTA": "C5' C4' C3' O3'",
    "EPSI": "C4' C3' O3' +",
    "EPSILON": "C4' C3' O3' +",
    "ZETA": "-C3' - P O5'",  # CYANA's is IUPAC's ζ of the residue before
}
_SUGAR = ("C4'", "O4'", "C1'", "C2'", "C3'")
_POSITIONS = "ABGDEZH"  # the Greek letters of a side chain
_REMEMBERED = 20_000  # names, each in one form of a residue


class Dialect(NamedTuple):
    """A program's names, and two habits that only a whole file shows."""

    naming: Naming
    old_glycine: bool = False  # DYANA's HA1 and HA2, for IUPAC's HA2 and HA3
    old_ribose: bool = False  # H2'' on the carbon, and H2' on the oxygen


class Meaning(NamedTuple):
    atoms: tuple[str, ...] = ()
    # If the name is one of a pair in unknown order: what it means the other way round.
    swapped: tuple[str, ...] = ()
    centres: tuple[tuple[str, tuple[str, ...]], ...] = ()  # atoms that are points amid hydrogens


def standard_form(stated: str) -> tuple[str, str]:
    """The dictionary's name and the variant for a program's own name, such as HIS+ or RGUA."""
    name = stated.upper()
    if name in _HISTIDINES:
        return "HIS", _HISTIDINES[name]
    if name in ("CYSS", "CYS-", "CYSZ", "CYX", "CYM"):
        return "CYS", "-HG"
    if name in _AMBERS:
        return _AMBERS[name]
    if base := re.fullmatch("(D[ACGT])[35]|R([ACGU])[35]?", name):
        return base[1] or base[2], ""
    if name[:3] in AMINO_ACIDS and name[3:] in ("+", "-"):
        return name[:3], ""
    if is_cis(stated):
        return name[1:], ""
    if name[:1] == "R" and name[1:] in _BASES:
        return _BASES[name[1:]], ""
    if letter := _BASES.get(name.removeprefix("D")):
        return "U" if letter == "U" else f"D{letter}", ""
    return name, ""


def is_either_base(stated: str) -> bool:
    """XPLOR's names are the same in DNA and RNA."""
    return stated.upper() in _BASES


def is_cis(stated: str) -> bool:
    """CYANA writes cPRO."""
    return len(stated) == 4 and stated[0] in "cC" and stated[1:].upper() in AMINO_ACIDS


def contradicts(stated: str, name: str) -> bool:
    """A program's own name for a residue that is not standard cannot be checked."""
    if is_either_base(stated):
        return name in _STANDARD and name.removeprefix("D") != _BASES[stated.upper()]
    meant = standard_form(stated)[0]
    return name != meant and {name, meant} <= _STANDARD


def xplor_pattern(text: str) -> re.Pattern[str]:
    # A run of wildcards must not backtrack without end.
    text = re.sub(r"[*#]*\*[*#]*", "*", re.sub("#+", "#", text))
    parts = [_XPLOR_WILDCARDS.get(char) or re.escape(char) for char in text]
    return re.compile("".join(parts) + "'?" * text.endswith("'#"))  # H5'1 and H5'2 are H5' and H5''


@lru_cache(maxsize=_REMEMBERED)
def meaning(name: str, own: Skeleton, dialect: Dialect, floating: bool = False) -> Meaning:
    if dialect.naming == "xplor":
        names, pattern = _program_names(own, dialect), xplor_pattern(name.replace('"', "''"))
        found = [atom for known, atom in names.items() if pattern.fullmatch(known)]
        older = (known for known in _OLDER_GROUPS if pattern.fullmatch(known))
        spellings = [] if found else [name, *older]
        found += [atom for spelling in spellings for atom in _exactly(spelling, own, dialect)]
        found = found or list(_group(name, own))
    elif not (found := _exactly(name, own, dialect)):
        if either := re.fullmatch(r"(.+?)[xy](%?)|(.+?)[XY](%?)", name):
            return _either_of_pair(name, either[1] or either[3], own, dialect)
        if members := _group(name, own):
            if dialect.naming == "nef":
                return Meaning((name,), centres=((name, members),))
            found = list(members)
        else:
            found = _matching(name, own)
        if not found and dialect.naming == "nmr-star":  # older entries name a methyl by its stem
            found = list(_group(f"M{name[1:]}", own)) * (name[0] == "H")
    atoms = tuple(dict.fromkeys(found))
    hydrogens = [atom for atom in atoms if own.elements[atom] == "H"]
    if not floating:
        # XPLOR's libraries disagree on which hydrogen of a base's amino group is the first.
        unsure = dialect.naming == "xplor" and "C1'" in own.neighbours
        hydrogens = [h for h in hydrogens if unsure and own.elements[own.neighbours[h][0]] == "N"]
    twins = _twins(own) if hydrogens else {}
    swapped = (twin for atom in hydrogens for twin in twins[atom] if twin not in atoms)
    return Meaning(atoms, tuple(dict.fromkeys(swapped)))


def by_position(name: str, own: Skeleton) -> Meaning:
    """Home-made libraries name the hydrogens of a rare residue by the carbon that they are on."""
    found = re.fullmatch(rf"[HQM]([{_POSITIONS}])[0-9]*[*#%]?", name)
    carbons = [atom for atom in own.neighbours if found and re.fullmatch(f"C{found[1]}1?", atom)]
    branched = found and f"C{found[1]}2" in own.neighbours
    return Meaning(tuple(own.hydrogens(carbons[0])) if carbons and not branched else ())


def _exactly(name: str, own: Skeleton, dialect: Dialect) -> list[str]:
    name = name.replace('"', "''")
    names = _program_names(own, dialect)
    if name not in names and dialect.naming != "nef":
        for spelling, usual in _SPELLINGS:
            if found := re.fullmatch(spelling, name):
                name = found.expand(usual)
                break
    if name == "HG1" and name not in names and dialect.naming != "nef":  # CHARMM's Ser and Cys
        name = "HG" if own.neighbours.get("HG") in (["OG"], ["SG"]) else name
    if name == "H" and name not in names:
        return [atom for atom in own.hydrogens("N") if re.fullmatch("H[123]", atom)]
    return [names[name]] if name in names else []


@lru_cache(maxsize=_REMEMBERED)
def _program_names(own: Skeleton, dialect: Dialect) -> dict[str, str]:
    """The atom that each name without wildcards stands for."""
    names = {atom: atom for atom in own.neighbours}
    if dialect.naming == "nef":
        return names
    if dialect.naming == "xplor":
        for centre in own.neighbours:
            pair = sorted(own.hydrogens(centre))
            if own.elements[centre] == "C" and [atom[-1] for atom in pair] == ["2", "3"]:
                names.setdefault(pair[1][:-1] + "1", pair[1])
        names |= {"HN": "H"} if "H" in names else {}
        if own.heavy("CG1") == ["CB", "CD1"] and "CD2" not in names:  # isoleucine
            names |= {"CD": "CD1", **{f"HD{k}": f"HD1{k}" for k in "123" if f"HD1{k}" in names}}
    if dialect.old_glycine and own.hydrogens("CA") == ["HA2", "HA3"]:
        names |= {"HA1": "HA2", "HA2": "HA3"}
    if dialect.old_ribose and {"H2'", "HO2'"} <= names.keys():
        names |= {"H2''": "H2'", "H2'": "HO2'"}
    return names


@lru_cache(maxsize=_REMEMBERED)
def _twins(own: Skeleton) -> dict[str, list[str]]:
    return own.twins()


def _either_of_pair(name: str, stem: str, own: Skeleton, dialect: Dialect) -> Meaning:
    """NEF's x and y are the two of a pair. Here x is taken to be the one of the lower number."""
    if stem[0] in "MQ":
        halves = [meaning(f"{stem}{digit}", own, dialect) for digit in "12"]
    else:
        atoms = [atom for atom in own.neighbours if re.fullmatch(f"{re.escape(stem)}[0-9']+", atom)]
        marks = sorted({atom[len(stem)] for atom in atoms})
        halves = [Meaning(tuple(a for a in atoms if a[len(stem)] == mark)) for mark in marks]
        if len(marks) == 1 and len(atoms) == 2:  # H5' and H5''
            halves = [Meaning((atom,)) for atom in atoms]
        elif len(atoms) == 1 and stem in own.neighbours:  # the same, as H5'x and H5'y
            halves = [Meaning((stem,)), *halves]
    if not (halves := [half for half in halves if half.atoms]):
        return Meaning()
    first, *others = halves[:: -1 if name.rstrip("%")[-1] in "yY" else 1]
    swapped = tuple(atom for half in others for atom in half.atoms)
    return Meaning(first.atoms, swapped, tuple(each for half in halves for each in half.centres))


def _matching(name: str, own: Skeleton) -> list[str]:
    """% is any digits, and * anything. CYANA and NMR-STAR also keep XPLOR's #."""
    name = re.sub("(?<=')[%#]$", "*", name)
    pattern = re.escape(re.sub(r"[*%]*\*[*%]*", "*", re.sub("[%#]+", "%", name)))
    for digits in ("[0-9]+", "[0-9]*"):
        expression = pattern.replace(r"\*", ".*").replace("%", digits)
        if found := [atom for atom in own.neighbours if re.fullmatch(expression, atom)]:
            return found
    return []


def _group(name: str, own: Skeleton) -> tuple[str, ...]:
    """The hydrogens of a pseudoatom such as MB, QB, QQD, QR or Q5'."""
    if name == "QM":  # thymine's methyl
        name = "Q7"
    if not (found := re.fullmatch(r"(M|QQ?)([A-Z][1-3]?|[0-9]+'?)", name)):
        return ()
    kind, position = found.groups()
    groups = []
    for parent in own.neighbours:
        place = parent[len(own.elements[parent]) :]
        ring = position == "R" and parent in own.planar and own.elements[parent] == "C"
        if ring or place == position or (position.isalpha() and place.startswith(position)):
            groups.append(own.hydrogens(parent))
    sizes = {len(members) for members in groups} - {0}
    # Ile's QG is its methylene and MG its methyl. Thr's QG is not its hydroxyl.
    size = 3 if kind == "M" else min(sizes - {1} or sizes, default=0)
    members = tuple(atom for group in groups if len(group) == size for atom in group)
    return members if len(members) > 1 else ()


def is_angle(name: str) -> bool:
    return name in _ANGLES or bool(re.fullmatch(r"CHI(?:[1-6][12]?)?|NU[0-4]", name))


def angle_atoms(name: str, own: Skeleton) -> list[str]:
    """Its four atoms, of which some may be in the residues beside; or nothing."""
    if name in _ANGLES:
        atoms = _ANGLES[name].split()
    elif re.fullmatch("NU[0-4]", name):
        atoms = [_SUGAR[(int(name[2]) + step) % 5] for step in range(4)]
    elif name == "CHI":
        base = [atom for atom in own.heavy("C1'") if atom not in _SUGAR][:1]
        onward = [atom for each in base for atom in own.heavy(each) if atom in ("C2", "C4")]
        atoms = ["O4'", "C1'", *base, *onward]
    elif found := re.fullmatch("CHI([1-6])([12]?)", name):
        atoms = _along_side_chain(own, int(found[1]), found[2])
    else:
        return []
    present = all(atom[0] in (BEFORE, AFTER) or atom in own.neighbours for atom in atoms)
    return atoms if present and len(atoms) == 4 else []


def _along_side_chain(own: Skeleton, depth: int, branch: str) -> list[str]:
    """χ turns about the bond to the atom at this depth, on the first branch unless it names one."""
    path = ["N", "CA"]
    for step, position in enumerate(_POSITIONS[1 : depth + 2], 1):
        onward = [
            a for a in own.neighbours.get(path[-1], ()) if a not in path and a[1:2] == position
        ]
        onward.sort(key=lambda atom: (own.elements[atom] == "H", atom[2:]))
        if step == depth + 1 and not onward:
            onward = own.hydrogens(path[-1])
        if step == depth and branch:
            onward = [atom for atom in onward if atom[2:] == branch or not atom[2:]]
        if not onward:
            return []
        path.append(onward[0])
    return path[-4:]
