"""
A peptide from NMR restraints
=============================

An NMR experiment tells which hydrogens are within about 5 Å of each other, and some backbone
angles. Here such restraints are simulated for a helix with a loose tail, and written as a NEF file.
The ensemble that is computed from it shows which part they determine.
"""

from io import StringIO
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np

import dgcycle
from dgcycle.plotting import plot_ensemble

SEQUENCE = "SER ASP ALA LEU GLU ALA ALA PHE LYS ALA VAL ALA GLY SER GLY ALA"
HELIX = range(2, 13)


def frame(category, tags, rows):
    """One list of a NEF file."""
    header = [f"_nef_{category}.{tag}" for tag in tags]
    return "\n".join([f"save_nef_{category}", "loop_", *header, *rows, "stop_", "save_", ""])


def restraints(kind, rows):
    """Each row is some atoms, as a residue's number and a name, and then two limits."""
    ends = range(1, len(rows[0][0]) + 1)
    tags = [f"{tag}_{end}" for end in ends for tag in ("chain_code", "sequence_code", "atom_name")]
    lines = [
        f"{number} {' '.join(f'A {residue} {name}' for residue, name in atoms)} {lower} {upper}"
        for number, (atoms, lower, upper) in enumerate(rows, 1)
    ]
    return frame(f"{kind}_restraint", ["restraint_id", *tags, "lower_limit", "upper_limit"], lines)


def helix(margin):
    phi = [[(k - 1, "C"), (k, "N"), (k, "CA"), (k, "C")] for k in HELIX]
    psi = [[(k, "N"), (k, "CA"), (k, "C"), (k + 1, "N")] for k in HELIX]
    angles = [(atoms, -62) for atoms in phi] + [(atoms, -42) for atoms in psi]
    return restraints("dihedral", [(atoms, a - margin, a + margin) for atoms, a in angles])


def read(*lists):
    rows = [f"A {number} {name}" for number, name in enumerate(SEQUENCE.split(), 1)]
    sequence = frame("sequence", ["chain_code", "sequence_code", "residue_name"], rows)
    return dgcycle.read(StringIO("".join(["data_peptide\n", sequence, *lists])))


# %%
# The true structure is an ideal helix, with its hydrogen bonds.
bonds = restraints("distance", [([(k, "O"), (k + 4, "H")], 1.8, 2.2) for k in HELIX[:-3]])
(truth,) = dgcycle.ensemble(read(helix(margin=2), bonds), 1, seed=0)

# %%
# The experiment sees a third of the close pairs of hydrogens in the helix, and its angles roughly.
columns = truth.instance.attributes
atoms = zip(columns["residue_number"], columns["atom"], truth.x, strict=True)
hydrogens = [((k, name), x) for k, name, x in atoms if name[0] == "H" and k in HELIX]
close = [
    ([first, second], 1.8, round(length + 0.5, 1))
    for (first, x), (second, y) in combinations(hydrogens, 2)
    if first[0] != second[0] and (length := np.linalg.norm(x - y)) < 5
]
models = dgcycle.ensemble(read(restraints("distance", close[::3]), helix(margin=25)), 4, seed=0)
print(models)

# %%
# The models agree on the helix, and with the truth. Nothing holds the tail.
alphas = [label for label in truth.labels if label.endswith(":CA")][
    HELIX.start - 1 : HELIX.stop - 1
]
print(f"RMSD to the true helix: {models[0].rmsd({k: truth.positions[k] for k in alphas}):.2f} Å")
plot_ensemble(models)
plt.show()
