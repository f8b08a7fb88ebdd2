"""Compute ten proteins from their NMR restraints, and write the docs' table.

    python examples/benchmarks/nmr.py SCORER [NAME...]

DGCYCLE_DATA names a folder with nmr/index.csv, and a restraints.nef and a reference.pdb.gz for each
protein. SCORER is the script score_models.py that comes with that data: it judges the written file,
and shares no code with dgcycle. The table is written only when all the proteins are run.
"""

import csv
import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from _report import MissingDataError, ensemble_arguments, markdown, printed, publish, real_files

import dgcycle

# The backbone RMSD of NMRFx's published ensembles to the same deposited means, by the same scorer.
NMRFX = {"1pqx": 1.45, "2kpu": 1.44, "2k2e": 1.30, "2kzn": 1.60}
HEADER = (
    "protein | residues | distances | RMSD (Å) | all models (Å) | NMRFx (Å) | violations | clashes "
    "| faults | worst bond (Å) | seconds a model"
)
FAULTS = ("badCA", "badCB", "swapped", "missing", "skipped")


def measure(protein, folder, arguments):
    restraints, began = folder / "restraints.nef", time.process_time()
    with warnings.catch_warnings(action="ignore", category=dgcycle.DataWarning):
        models = dgcycle.ensemble(dgcycle.read(restraints), arguments.models, seed=arguments.seed)
    seconds = (time.process_time() - began) / len(models)
    with tempfile.TemporaryDirectory() as scratch:
        dgcycle.write(models, path := Path(scratch, "models.pdb"))
        inputs = [path, folder / "reference.pdb.gz", protein["ordered_range"], restraints]
        command = [sys.executable, arguments.scorer, *inputs, "--json"]
        scores = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    first, name = scores[0], protein["name"]
    return [
        name,
        protein["residues"],
        f"{int(protein['distance_restraints']):,}",
        f"{first['rmsd']:.2f}",
        f"{statistics.mean(score['rmsd'] for score in scores):.2f}",
        f"{NMRFX[name]:.2f}" if name in NMRFX else "",
        str(first["viol"]),
        str(first["clash"]),
        str(sum(score[fault] for score in scores for fault in FAULTS)),
        f"{max(score['bond'] for score in scores):.2f}",
        f"{seconds:.1f}",
    ]


def main():
    arguments = ensemble_arguments(__doc__, "scorer")
    try:
        (index,) = real_files("nmr/index.csv")
    except MissingDataError as error:
        return print(f"skipped: {error}")
    if arguments.scorer is None:
        return print("skipped: give the path of score_models.py")
    rows = printed(
        measure(protein, index.parent / protein["name"], arguments)
        for protein in csv.DictReader(index.read_text().splitlines())
        if protein["name"] in (arguments.names or [protein["name"]])
    )
    if not arguments.names:
        publish("nmr", markdown(HEADER.split(" | "), rows, "--:"))
    return None


if __name__ == "__main__":
    main()
