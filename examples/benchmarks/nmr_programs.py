"""Compute ten systems from their restraints as other programs write them, for the docs' tables.

    python examples/benchmarks/nmr_programs.py [NAME...]

DGCYCLE_DATA names a folder with nmr-programs/index.csv, and each system's files. The models are
judged from the mmCIF file that is written, by gemmi and the wwPDB's dictionary. The tables are
written only when all the systems are run.
"""

import csv
import io
import itertools
import math
import re
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import gemmi
import numpy as np
from _report import MissingDataError, ensemble_arguments, markdown, printed, publish, real_files
from biotite.structure import info

import dgcycle

HEADER = (
    "system | format | holds | restraints | unmatched | RMSD (Å) | all models (Å) "
    "| the reference's spread (Å) | faults | worst bond (Å) | seconds a model"
)
HOLDS = {
    "6nox": "cyclic peptide",
    "2jr2": "homodimer",
    "copz": "protein",
    "6pqf": "lanthipeptide",
    "6qes": "3 ambiguous disulphides",
    "6pqe": "protein",
    "d800478": "DNA duplex",
    "2hgh": "zinc fingers on RNA",
    "6nbn": "protein and ligand",
    "1a4d": "RNA",
}
# Bonds that the authors' files do not state. These systems are run both without and with them.
LINKS = {
    "6nox": ["A:14:C-A:1:N", "A:3:SG-A:11:SG"],
    "6pqf": ["A:2:SG-A:14:CB", "A:8:SG-A:4:HB2", "A:12:SG-A:18:CB", "A:16:SG-A:11:HB2"],
}
BACKBONES = ("N", "CA", "C"), ("P", "O5'", "C5'", "C4'", "C3'", "O3'")
BONDED = 2.0  # Å
CHAINS, CHAIN_LENGTH = 10, 60


def arguments_of(system, folder):
    """The files as they are, with nothing but their sequence and its first numbers."""
    files = sorted(p for p in folder.iterdir() if not re.match("reference|sequence", p.name))
    options = {"first_residue": system["first_residue"].replace(" ", ",") or None}
    if (folder / "sequence.fasta").exists():
        options["sequence"] = folder / "sequence.fasta"
    return files, options


def positions(model):
    return {
        (chain.name, residue.seqid.num, atom.name): np.array(atom.pos.tolist())
        for chain in model
        for residue in chain
        for atom in residue
    }


def backbone_names(ordered, reference):
    names = []
    for chain, spans in (part.split(":") for part in ordered.split()):
        for first, last in (map(int, span.split("-")) for span in spans.split(",")):
            for number in range(first, last + 1):
                atoms = BACKBONES[(chain, number, "C4'") in reference]
                names += [key for atom in atoms if (key := (chain, number, atom)) in reference]
    return names


def superposed(x, y):
    x, centre = x - x.mean(axis=0), y.mean(axis=0)
    u, _, vt = np.linalg.svd(x.T @ (y - centre))
    u[:, -1] *= np.sign(np.linalg.det(u @ vt))
    return x @ u @ vt + centre


def rmsds(models, references, ordered):
    """To the mean of the reference models."""
    names = [key for key in backbone_names(ordered, references[0]) if key in models[0]]
    known, found = (
        [np.array([each[key] for key in names]) for each in some] for some in (references, models)
    )
    mean = np.mean([superposed(x, known[0]) for x in known], axis=0)
    return [float(np.sqrt(((superposed(x, mean) - mean) ** 2).sum(axis=1).mean())) for x in found]


def faults(model, reference):
    """Heavy atoms that are missing, and wrong hands; and the bond least like the reference's."""
    count, worst = 0, 0.0
    for chain, residue in ((each.name, residue) for each in model for residue in each):
        ideal, x = info.residue(residue.name), {a.name: np.array(a.pos.tolist()) for a in residue}
        known = {name: reference.get((chain, residue.seqid.num, name)) for name in ideal.atom_name}
        hands = info.get_from_ccd("chem_comp_atom", residue.name, "pdbx_stereo_config").as_array()
        heavy = {n for n in ideal.atom_name[ideal.element != "H"] if known[n] is not None}
        # A reference that was cut from a longer strand has a phosphate where the sequence has none.
        count += len(heavy - x.keys() - ({"P", "OP1", "OP2"} if "HO5'" in x else set()))
        for a, b in ideal.atom_name[ideal.bonds.as_array()[:, :2]]:
            if {a, b} <= heavy & x.keys():
                worst = max(worst, abs(math.dist(x[a], x[b]) - math.dist(known[a], known[b])))
        for at in np.flatnonzero((hands != "N") & (ideal.element == "C")):
            around = [k for k in ideal.bonds.get_bonds(at)[0] if ideal.atom_name[k] in x]
            for three in map(list, itertools.combinations(around, 3)):
                ours = np.linalg.det(
                    [x[n] - x[ideal.atom_name[at]] for n in ideal.atom_name[three]]
                )
                count += ours * np.linalg.det(ideal.coord[three] - ideal.coord[at]) <= 0
    return count, worst


def turned_by_links(structure, reference):
    """The centres that a link makes chiral, and that have the other hand than the reference's."""
    count = 0
    for link, model in itertools.product(structure.connections, map(positions, structure)):
        ends = [
            (p.chain_name, p.res_id.seqid.num, p.atom_name) for p in (link.partner1, link.partner2)
        ]
        for centre in (end for end in ends if end[2] == "CB"):
            near = [k for k in reference if 0 < math.dist(reference[k], reference[centre]) < BONDED]
            if len(heavy := [key for key in near if key[2][0] != "H"]) == 3:
                hands = (
                    np.linalg.det([x[k] - x[centre] for k in heavy]) for x in (model, reference)
                )
                count += math.prod(hands) < 0
    return count


def measure(system, folder, links, arguments):
    files, options = arguments_of(system, folder)
    began = time.process_time()
    instance = dgcycle.read(files, links=links, **options)
    models = dgcycle.ensemble(instance, arguments.models, seed=arguments.seed)
    seconds = (time.process_time() - began) / len(models)
    with tempfile.TemporaryDirectory() as scratch:
        dgcycle.write(models, path := Path(scratch, "models.cif"))
        written = gemmi.read_structure(str(path))
    references = list(map(positions, gemmi.read_structure(str(folder / "reference.pdb.gz"))))
    errors = rmsds(list(map(positions, written)), references, system["ordered"])
    counts, bonds = zip(*(faults(model, references[0]) for model in written), strict=True)
    return [
        system["id"] + ", with `--link`" * bool(links),
        system["format"].partition(" (")[0],
        HOLDS.get(system["id"], system["holds"]),
        f"{sum(bool(each.name) for each in instance.restraints):,}",
        str(sum(each.count for each in instance._how_read.rows_left_out)),
        f"{errors[0]:.2f}",
        f"{statistics.mean(errors):.2f}",
        system["spread"] and f"{float(system['spread']):.2f}",
        str(sum(counts) + turned_by_links(written, references[0])),
        f"{max(bonds):.2f}",
        f"{seconds:.1f}",
    ]


def helices(count, seed):
    """Seconds for one model of so many helices that nothing joins, and with a limit of 2 s."""
    rows = [
        f"assign (segid {chain} and resid {k} and name O) (segid {chain} and resid {k + 4} and "
        "name HN) 2.0 0.3 0.2"
        for chain in "ABCDEFGHIJ"[:count]
        for k in range(1, CHAIN_LENGTH - 3)
    ]
    sequence = f">helix\n{'AEKLLQ' * (CHAIN_LENGTH // 6)}\n" * count
    instance = dgcycle.read(io.StringIO("\n".join(rows)), sequence=io.StringIO(sequence))
    for limit in (None, 2):
        began = time.perf_counter()
        dgcycle.ensemble(instance, 1, seed=seed, time_limit=limit)
        yield time.perf_counter() - began


def main():
    arguments = ensemble_arguments(__doc__)
    warnings.simplefilter("ignore", dgcycle.DataWarning)
    try:
        (index,) = real_files("nmr-programs/index.csv")
    except MissingDataError as error:
        return print(f"skipped: {error}")
    rows = printed(
        measure(system, index.parent / system["id"], links, arguments)
        for system in csv.DictReader(index.read_text().splitlines())
        if system["id"] in (arguments.names or [system["id"]])
        for links in ([None, LINKS[system["id"]]] if system["id"] in LINKS else [None])
    )
    if not arguments.names:
        one = statistics.median(next(helices(1, arguments.seed + k)) for k in range(5))
        many, limited = helices(CHAINS, arguments.seed)
        remark = (
            f"\nOne helix of {CHAIN_LENGTH} residues takes {one:.1f} s. {CHAINS} that nothing "
            f"joins take {many:.1f} s, or {limited:.1f} s with `--time-limit 2`."
        )
        print(remark)
        publish("nmr-programs", f"{markdown(HEADER.split(' | '), rows)}{remark}\n")
    return None


if __name__ == "__main__":
    main()
