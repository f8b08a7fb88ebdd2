"""Write the tutorials' survey, walk and peptide: python data/generate.py [FOLDER]."""

import sys
from io import StringIO
from itertools import combinations
from pathlib import Path

import numpy as np

import dgcycle

CONTROL = {"CP1": (512000, 4182000), "CP2": (512410, 4182055), "CP3": (512180, 4182370)}
MARKS = {
    "gate": (512105.412, 4182091.873),
    "well": (512262.057, 4182118.306),
    "oak": (512171.930, 4182214.648),
    "barn": (512318.775, 4182262.119),
    "pond": (512043.281, 4182259.554),
}
BLUNDER = {("CP1", "oak"): 0.045}  # metres
ANCHORS = {"A": (0, 0), "B": (12, 0), "C": (12, 8), "D": (0, 8)}
PEPTIDE = {"S": "SER", "D": "ASP", "A": "ALA", "L": "LEU", "E": "GLU", "F": "PHE", "K": "LYS"}
PEPTIDE |= {"V": "VAL", "G": "GLY"}
SEQUENCE, HELIX = "SDALEAAFKAVAGSGA", range(2, 13)


def table(header, rows):
    return "".join(f"{','.join(map(str, row))}\n" for row in [[header], *rows])


def survey(rng):
    """Every line under 330 m, measured to 2 mm + 5 ppm."""
    points, rows = CONTROL | MARKS, []
    for ends in combinations(points, 2):
        length = np.hypot(*np.subtract(*map(points.get, ends)))
        if length < 330 and ends[1] in MARKS:
            sigma = round(0.002 + 5e-6 * length, 4)
            rows.append([*ends, f"{rng.normal(length, sigma) + BLUNDER.get(ends, 0):.4f}", sigma])
    yield "survey.csv", table("from,to,distance (m),sigma (m)", rows)
    for name, known in ("survey-control.csv", CONTROL), ("survey-points.csv", MARKS):
        rows = [[label, *(f"{value:.3f}" for value in place)] for label, place in known.items()]
        yield name, table("point,easting (m),northing (m)", rows)


def walk(rng):
    """A cart on a figure of eight. Its radio polls one anchor every 50 ms, with a delay."""
    rows = []
    for step, anchor in enumerate([*ANCHORS] * 100):
        turn = 2 * np.pi * step / 440
        place = 6 + 4 * np.sin(turn), 4 + 2.5 * np.sin(2 * turn)
        reading = np.hypot(*np.subtract(place, ANCHORS[anchor])) + rng.normal(0.3, 0.05)
        reading += rng.uniform(1, 3) * (rng.random() < 0.03)
        rows.append([f"{step / 20:.2f}", "cart", anchor, f"{reading:.2f}"])
    yield "walk.csv", table("time (s),tag,anchor,range (m)", rows)
    yield "walk-anchors.csv", table("anchor,x,y", [[name, *at] for name, at in ANCHORS.items()])


def residue(number):
    return f"{number:3d} {PEPTIDE[SEQUENCE[number - 1]]}"


def angles(margin):
    limits = [(k, name, mean) for k in HELIX for name, mean in (("PHI", -62), ("PSI", -42))]
    return "".join(f"{residue(k)} {n} {m - margin:6.1f} {m + margin:6.1f}\n" for k, n, m in limits)


def upper_limits(rows):
    return "".join(f"{residue(i)} {a:4} {residue(j)} {b:4} {d:5.2f}\n" for i, a, j, b, d in rows)


def peptide():
    """A third of the close pairs of hydrogens in an ideal helix, and its angles roughly."""
    fasta, bonds = f">A\n{SEQUENCE}\n", [(k, "O", k + 4, "H", 2.1) for k in HELIX[:-3]]
    text = angles(2) + upper_limits(bonds)
    ideal = dgcycle.read(StringIO(text), format="upl", sequence=StringIO(fasta))
    columns, x = ideal.attributes, dgcycle.ensemble(ideal, 1, seed=0).x[0]
    atoms = zip(columns["residue_number"], columns["atom"], x, strict=True)
    hydrogens = [(k, name, at) for k, name, at in atoms if name[0] == "H" and k in HELIX]
    close = [
        (i, a, j, b, length + 0.5)
        for (i, a, here), (j, b, there) in combinations(hydrogens, 2)
        if i != j and (length := np.linalg.norm(here - there)) < 5
    ]
    yield from {"helix.fasta": fasta, "helix.upl": upper_limits(close[::3])}.items()
    yield "helix.aco", angles(25)


if __name__ == "__main__":
    folder, rng = (
        Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parent),
        np.random.default_rng,
    )
    for name, text in [*survey(rng(3)), *walk(rng(0)), *peptide()]:
        (folder / name).write_text(text, encoding="utf-8")
