"""Any mix of restraint files, with a sequence and the user's options, as one instance."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from dgcycle._data._readings import LISTED, HowRead, LeftOut
from dgcycle._model._options import model_of
from dgcycle._util._arguments import one_of
from dgcycle._util._support import Floats
from dgcycle._util._wording import STEREO, counted, listed
from dgcycle.errors import DataWarning, InputError
from dgcycle.instance import Instance
from dgcycle.io._detect import RESTRAINTS, detect_format
from dgcycle.io._restraints import cyana, joined, nef, nmr_star, sequences, star, xplor
from dgcycle.io._restraints.components import read_components
from dgcycle.io._text.source import Source, extension, is_file
from dgcycle.molecules._build import Molecule, Skipped, built
from dgcycle.molecules._records import (
    RESIDUE_NUMBER,
    Atoms,
    Place,
    Records,
    Residue,
    RestraintList,
    Row,
    named_in,
)
from dgcycle.solvers import Multistart, Problem
from dgcycle.solvers._multistart import run

_CYANAS_SIDES = {"cyana": "", "upl": "upper", "lol": "lower"}  # by format
_TRIALS = 5  # models that decide how ambiguous disulphides pair
_RESIDUE = rf"(?:(\w+):)?([A-Za-z][A-Za-z0-9]*?)??({RESIDUE_NUMBER}[A-Za-z]?)"
_LINK = re.compile(rf"{_RESIDUE}:([\w']+)\s*[-=~ ]\s*{_RESIDUE}:([\w']+)")


@dataclass(frozen=True)
class MoleculeOptions:
    """The arguments of `read` that are for restraints alone."""

    sequence: Any = None
    first_residue: Any = None
    components: Any = None
    links: Any = None
    cis: Any = None
    trans: Any = None
    lists: Any = None
    stereo: str | None = None

    def given(self) -> list[str]:
        return [each.name for each in fields(self) if getattr(self, each.name) is not None]


def read_molecule(sources: list[Source], options: MoleculeOptions) -> Instance:
    leader = sources[0]
    if options.stereo is not None:
        one_of("stereo", options.stereo, STEREO)
    stated = [] if options.sequence is None else [_opened(options.sequence, "sequence", leader)]
    paths = [source.path.resolve() for source in sources if source.path]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"{twice[0].name} is given twice, and its restraints would count twice")
    parts: list[Records] = []
    for source in sources:
        if len(sources) > 1 and _is_blank(source):
            parts.append(Records("", unused=[f"{source.name} (it is empty)"]))
        elif extension(source.name) in cyana.CYANAS_OTHERS and not source.format:
            parts.append(Records("", unused=[source.name]))
        elif len(sources) > 1 and sequences.is_sequence(source):
            stated.append(source)
        else:
            parts += _records(source)
    if leader.dim not in (None, 3):
        raise leader.error(f"{_layout(parts)} are of a molecule, of dimension 3, not {leader.dim}")
    unused = [each for part in parts for each in part.unused]
    notes = [f"these lists are not used: {', '.join(unused)}"] * bool(unused)
    notes += [note for part in parts for note in part.notes]
    notes += cyana.settle_sides([each for part in parts for each in part.lists])
    lists = _chosen(
        [each for part in parts for each in part.lists if each.restraints or each.turned_off],
        options,
        leader,
        notes,
    )
    if not lists and not any(part.layout.startswith("NEF") for part in parts):
        raise leader.error("; ".join(["there is no distance or dihedral restraint", *notes]))
    owner = _sequence(parts, stated, named_in(lists), options, leader)
    notes += owner.notes
    links = [
        link
        for part in (owner, *(each for each in parts if each is not owner))
        for link in part.links
    ]
    definitions = (_opened(each, "components", leader) for each in _files(options.components))
    molecule = Molecule(
        _with_peptide_bonds(owner.residues, options),
        [*links, *_links(options.links)],
        lists,
        {name: own for each in definitions for name, own in read_components(each)},
    )
    instance, inferred, skipped = built(molecule, leader.stem, _trial_models)
    left_out, notes = _left_out(skipped), [*notes, *inferred]
    for message in [*notes, *_unmatched_in_words(skipped, left_out, lists)]:
        file = f"{leader.name}: " * (len(sources) == 1)
        warnings.warn(file + message, DataWarning, stacklevel=3)
    notes += _assumed(lists, parts)
    layout = _layout(parts)
    instance._set(_how_read=HowRead(layout, rows_left_out=left_out, unit="Å", notes=tuple(notes)))
    return instance


def _layout(parts: list[Records]) -> str:
    programs = (part.layout.removesuffix(" restraints") for part in parts if part.layout)
    return f"{' and '.join(dict.fromkeys(programs))} restraints"


def _opened(origin: Any, option: str, like: Source) -> Source:
    if not is_file(origin):
        raise InputError(f"{option}= must be a path or an open file; got {origin!r}")
    return Source(origin=origin, encoding=like.encoding)


def _files(origins: Any) -> list[Any]:
    return list(origins) if isinstance(origins, list | tuple) else [origins] * (origins is not None)


def _is_blank(source: Source) -> bool:
    return not re.search(rb"(?m)^[ \t]*[^\s#!]", source.data)


def _records(source: Source) -> list[Records]:
    form, name = detect_format(source), Path(source.name).name.removesuffix(".gz")
    if form not in RESTRAINTS:
        raise source.error(
            "several files are one problem only if they hold NMR restraints, and this is not "
            "NEF, NMR-STAR, XPLOR or CYANA. A structure goes with --sequence"
        )
    if form == "xplor":
        return [xplor.read_xplor(source.unix_text, source.name, name)]
    if form in _CYANAS_SIDES:
        return [cyana.read_cyana(source.unix_text, source.name, name, _CYANAS_SIDES[form])]
    if form == "mr":
        parts = list(joined.read_joined(source.unix_text, source.name, name))
    else:
        parts = [nef.read_nef(source) if form == "nef" else nmr_star.read_nmr_star(source)]
    # Only of lists within a file: a file that the user names is wanted, whatever it is called.
    for each in (each for part in parts for each in part.lists):
        each.rejected |= star.is_rejected_name(each.name)
    return parts


def _chosen(
    lists: list[RestraintList], options: MoleculeOptions, source: Source, notes: list[str]
) -> list[RestraintList]:
    if options.lists is None:
        marked = [each for each in lists if each.rejected]
        reason = "which their program marks as not used: --lists chooses lists by name"
    else:
        marked, reason = list(lists), "which --lists does not name"
        for pattern in _items(options.lists):
            if not (named := [each for each in lists if _is_called(each.name, str(pattern))]):
                names = listed(list(dict.fromkeys(each.name for each in lists)), 30)
                raise source.error(f"no list is called {pattern!r}: there are {names}")
            marked = [each for each in marked if each not in named]
    if marked:
        sizes = (f"{each.name} ({counted(len(each.restraints), 'restraint')})" for each in marked)
        notes.append(f"left out the lists {', '.join(sizes)}, {reason}")
    kept = [each for each in lists if each not in marked]
    if options.stereo is not None:
        kept = [replace(each, floating=options.stereo == "floating") for each in kept]
    return kept


def _is_called(name: str, pattern: str) -> bool:
    """With or without a file's extension, or the prefix that NEF gives a list."""
    bare = re.sub(r"^(?:save_)?nef_\w+?_restraint_list_(?=.)", "", pattern)
    spellings = name, name.rpartition(".")[0]
    return any(
        fnmatchcase(a.lower(), b.lower()) or a == b for a in spellings for b in (pattern, bare)
    )


def _items(value: Any) -> list[Any]:
    """Of a list, or of text with commas."""
    items = list(value) if isinstance(value, list | tuple | set) else [value]
    parts = (
        [part.strip() for part in each.split(",")] if isinstance(each, str) else [each]
        for each in items
    )
    return [part for some in parts for part in some if part is not None]


def _sequence(
    parts: list[Records],
    stated: list[Source],
    named: list[Atoms],
    options: MoleculeOptions,
    leader: Source,
) -> Records:
    own = [part for part in parts if part.residues]
    if len(stated) > 1:
        raise stated[1].error(
            f"{stated[0].name} is the sequence already: put all chains in one file"
        )
    if stated and re.search(r"(?im)^[ \t]*(?:_nef_sequence|_Entity_assembly)\.", stated[0].text):
        (found,) = _records(stated[0])
        own = [Records(found.layout, found.residues, found.links)] * bool(found.residues)
    elif stated:
        found = sequences.read_sequence(stated[0], named, options.first_residue)
        found.notes += [
            f"the sequence is that of {stated[0].name}, and not the restraints' own"
        ] * bool(own)
        return found
    if not own:
        raise leader.error(
            f"these {_layout(parts)} come with no sequence: give it with --sequence FILE (in "
            "Python, sequence=), as FASTA, as CYANA's .seq, or as a structure"
        )
    if options.first_residue is not None:
        raise leader.error(
            "--first-residue cannot renumber NEF or NMR-STAR, which number their own"
        )
    for other in own[1:]:
        if [each[:3] for each in other.residues] != [each[:3] for each in own[0].residues]:
            files = " and ".join(each.residues[0].place.file for each in (own[0], other))
            raise InputError(f"{files} have different sequences: choose one with --sequence")
    return own[0]


def _links(links: Any) -> Iterator[Row]:
    for link in _items(links):
        text = "-".join(map(str, link)) if isinstance(link, list | tuple) else str(link)
        if not (found := _LINK.fullmatch(text)):
            raise InputError(
                f"--link (in Python, links=) takes two atoms, as A:3:SG-A:11:SG; got {link!r}"
            )
        words = [word or "" for word in found.groups()]
        ends = (
            Atoms(c, n, r.upper(), a.upper(), "nmr-star") for c, r, n, a in (words[:4], words[4:])
        )
        yield Row(tuple(ends), Place(f"--link {text}"))


def _with_peptide_bonds(residues: list[Residue], options: MoleculeOptions) -> list[Residue]:
    chosen: dict[int, bool] = {}
    for flag, stated in (("cis", options.cis), ("trans", options.trans)):
        for text in map(str, _items(stated)):
            found = [
                at
                for at, each in enumerate(residues)
                if text
                in (str(each), f"{each.chain}:{each.code}", each.code, each.name + each.code)
            ]
            if not found:
                raise InputError(
                    f"--{flag} {text}: the sequence has no such residue. Write A:23, or 23"
                )
            if any(chosen.setdefault(at, flag == "cis") != (flag == "cis") for at in found):
                raise InputError(f"{text} is in both --cis and --trans")
    return [each._replace(cis=chosen.get(at, each.cis)) for at, each in enumerate(residues)]


def _trial_models(instance: Instance) -> list[Floats]:
    """Their seeds are fixed, so that a file always gives the same instance."""
    problem = Problem._of(model_of(instance))
    models = [run(Multistart(starts=1), problem, seed=seed) for seed in range(_TRIALS)]
    return [model.x for model in sorted(models, key=lambda model: model.objective)]


def _left_out(skipped: list[Skipped]) -> tuple[LeftOut, ...]:
    """Every line, by file and cause, with the commonest first."""
    lines: dict[str, list[int]] = {}
    for each in skipped:
        lines.setdefault(f"{Path(each.place.file).name}: {each.cause}", []).append(
            each.place.line or 0
        )
    groups = (LeftOut(reason, len(own), tuple(own)) for reason, own in lines.items())
    return tuple(sorted(groups, key=lambda group: -group.count))


def _unmatched_in_words(
    skipped: list[Skipped], groups: tuple[LeftOut, ...], lists: list[RestraintList]
) -> list[str]:
    if not skipped:
        return []
    whole, total = sum(each.whole for each in skipped), sum(len(each.restraints) for each in lists)
    counts = [f"{whole:,} of {counted(total, 'restraint')}"] * bool(whole)
    counts += [counted(len(skipped) - whole, "alternative")] * (len(skipped) > whole)
    causes = [
        f"{file}, line{'s' * (group.count > 1)} {listed(group.rows, LISTED)}: {cause}"
        for group in groups[:LISTED]
        for file, _, cause in [group.reason.partition(": ")]
    ]
    causes += ["--json names them all"] * (len(groups) > LISTED or groups[0].count > LISTED)
    return [f"left out {' and '.join(counts)}, which match no atom: {'; '.join(causes)}"]


def _assumed(lists: list[RestraintList], parts: list[Records]) -> list[str]:
    """What is worth a word in the summary, and no warning."""
    off = sum(each.turned_off for each in lists)
    notes = [f"left out {counted(off, 'row')} of weight 0"] * bool(off)
    if floating := [each.name for each in lists if each.floating and each.holds_distances]:
        notes.append(f"prochiral names float in {listed(floating)} (--stereo assigned keeps them)")
    elif not all(part.layout.startswith("NEF") for part in parts):
        notes.append("prochiral names are taken as assigned (--stereo floating frees them)")
    return notes
