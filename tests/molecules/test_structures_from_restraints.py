import json
from collections import Counter

import numpy as np
import pytest

import dgcycle
from dgcycle.cli import main
from dgcycle.restraints import Volume
from dgcycle.solvers import Multistart

gemmi = pytest.importorskip("gemmi")
pytestmark = pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
TWENTY = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL"
# At pH 7, in a chain: carbon, hydrogen, nitrogen, oxygen and sulphur.
FORMULAE = (
    "3,5,1,1,0 6,13,4,1,0 4,6,2,2,0 4,4,1,3,0 3,5,1,1,1 5,8,2,2,0 5,6,1,3,0 2,3,1,1,0 6,7,3,1,0 "
    "6,11,1,1,0 6,11,1,1,0 6,13,2,1,0 5,9,1,1,1 9,9,1,1,0 5,7,1,1,0 3,5,1,2,0 4,7,1,2,0 "
    "11,10,2,1,0 9,9,1,2,0 5,9,1,1,0"
)
# Dihedral angles that follow from the hands and from IUPAC's names, whatever the conformation.
FIXED_ANGLES = {
    "ALA": {"C N CA CB": -120},
    "ARG": {"CD NE CZ NH1": 0, "NE CZ NH2 HH21": 0, "NE CG CD HD2": 120},
    "ASN": {"CB CG ND2 HD21": 0},
    "GLY": {"C N CA HA2": 120},
    "ILE": {"CG1 CA CB CG2": -120, "CD1 CB CG1 HG12": 120},
    "LEU": {"CD1 CB CG CD2": 120, "CG CA CB HB2": 120},
    "PRO": {"C N CA CB": -120, "N CG CD HD2": 120},
    "THR": {"OG1 CA CB CG2": -120},
    "TRP": {"CG CD2 CE2 CZ2": 180, "CD2 CE3 CZ3 CH2": 0},
    "VAL": {"CG1 CA CB CG2": 120},
}


def saved(value, path):
    dgcycle.write(value, path)
    return gemmi.read_structure(str(path))


def off(angle, wanted):
    return abs((np.degrees(angle) - wanted + 180) % 360 - 180)


def helix(first, last, chain="A"):
    """Rows for the hydrogen bonds, and for φ and ψ."""
    bonds = [
        f"{chain}{k} . {chain} {k} . O {chain} {k + 4} . H 1 1.7 2.2"
        for k in range(first, last - 3)
    ]
    angles = []
    for k in range(first, last + 1):
        atoms = [
            f"{chain} {k + shift} . {name}"
            for shift, name in zip((-1, 0, 0, 0, 1), ("C", "N", "CA", "C", "N"), strict=True)
        ]
        angles.append(f"phi{chain}{k} . {' '.join(atoms[:4])} 1 -70 -55")
        angles.append(f"psi{chain}{k} . {' '.join(atoms[1:])} 1 -50 -35")
    return bonds, angles


def test_every_amino_acid_is_built_whole_and_with_its_hands(protein, tmp_path):
    result = dgcycle.solve(protein(f"GLY {TWENTY} GLY"), Multistart(starts=1), seed=0)
    assert result.status != "infeasible"
    chain = saved(result, tmp_path / "all.cif")[0]["A"]
    assert [residue.label_seq for residue in chain] == list(range(1, 23))
    for k, formula in enumerate(FORMULAE.split(), 1):
        residue, counts = chain[k], Counter(atom.element.name for atom in chain[k])
        assert ",".join(str(counts[element]) for element in "CHNOS") == formula
        assert off(gemmi.calculate_omega(residue, chain[k + 1]), 180) < 10
        for names, wanted in FIXED_ANGLES.get(residue.name, {}).items():
            points = (residue[name][0].pos for name in names.split())
            assert off(gemmi.calculate_dihedral(*points), wanted) < 8, (residue.name, names)
    heavy = np.array(
        [atom.pos.tolist() for each in chain for atom in each if not atom.is_hydrogen()]
    )
    lengths = np.linalg.norm(heavy[:, None] - heavy, axis=2)[np.triu_indices(len(heavy), 1)]
    assert lengths.min() > 1.2
    assert (lengths < 2.1).sum() == len(heavy) - 1 + 6  # a tree, and six rings


def test_a_pseudoatom_is_the_centre_of_its_group(protein, tmp_path):
    groups = {
        "ILE2:QG": "HG12 HG13",
        "ILE2:MG": "HG21 HG22 HG23",
        "LEU3:QQD": "HD11 HD12 HD13 HD21 HD22 HD23",
        "PHE4:QR": "HD1 HD2 HE1 HE2 HZ",
    }
    rows = [f"{name} . A {name[3]} . {name[5:]} A 1 GLY O 1 . 5" for name in groups]
    result = dgcycle.solve(protein("GLY ILE LEU PHE", rows), seed=0)
    for name, members in groups.items():
        centre = np.mean([result.positions[f"A:{name[:5]}{atom}"] for atom in members.split()], 0)
        assert result.positions[f"A:{name}"] == pytest.approx(centre, abs=0.05)
        assert np.linalg.norm(centre - result.positions["A:GLY1:O"]) < 5.1
    assert saved(result, tmp_path / "x.pdb")[0].count_atom_sites() == result.instance.n - 4


def test_two_chains_with_a_disulphide_and_a_cis_bond(protein, tmp_path):
    sequence = [
        "A 1 CYS start -HG .",
        "A 2 PRO end . true",
        "B 1 GLY start . .",
        "B 2 CYS end -HG .",
    ]
    instance = protein(sequence, links=["A 1 CYS SG B 2 CYS SG"])
    for first, second in saved(dgcycle.ensemble(instance, 2, seed=0), tmp_path / "x.pdb"):
        atoms = [first[0]["CB"], first[0]["SG"], second[1]["SG"], second[1]["CB"]]
        bridge = [group[0].pos for group in atoms]
        assert bridge[1].dist(bridge[2]) == pytest.approx(2.03, abs=0.03)
        assert off(abs(gemmi.calculate_dihedral(*bridge)), 90) < 25
        assert off(gemmi.calculate_omega(*first), 0) < 10


def test_the_command_reports_what_its_file_shows(nef, tmp_path, capsys):
    bonds, angles = helix(2, 9)
    wrong = "wrong . A 3 . CA A 4 . CA 1 . 2.5"
    path, out = nef("ALA " * 10 + "GLY " * 4, [*bonds, wrong], angles), tmp_path / "m.pdb"
    assert main(["solve", str(path), *f"--models 4 --seed 0 --json --out {out}".split()]) == 0
    told, models = json.loads(capsys.readouterr().out), gemmi.read_structure(str(out))
    assert len(models) == len(told["models"]) == 4
    over = [model[0][2]["CA"][0].pos.dist(model[0][3]["CA"][0].pos) - 2.5 for model in models]
    assert told["violations"]["distance"]["largest"] == pytest.approx(over, abs=0.005)
    assert told["violations"]["distance"]["by_size"]["over 0.5"] == [1] * 4
    (worst,) = told["violated_in_most_models"]
    assert (worst["restraint"], worst["models"]) == ("distances wrong", 4)
    assert (told["restraints"]["sequential"], told["restraints"]["medium"]) == (1, 4)
    assert "may contradict each other" in told["notes"][-1]
    first, last = map(int, told["well_ordered"][0][2:].split("-"))
    assert first == 2
    assert 9 <= last <= 11
    x = np.array(
        [
            [[each[name][0].pos.tolist() for name in ("N", "CA", "C")] for each in m[0]]
            for m in models
        ]
    )
    spread = np.sqrt(((x - x.mean(axis=0)) ** 2).sum(axis=3).mean(axis=(0, 2)))
    assert list(told["residue_spread"].values()) == pytest.approx(spread, abs=0.005)
    assert spread[1:9].max() < 0.6 < 1 < spread[-1]
    for chain in (model[0] for model in models):
        assert off(gemmi.calculate_phi_psi(chain[4], chain[5], chain[6])[0], -62) < 12


def test_one_model_has_a_summary_a_plot_and_a_saved_result(nef, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    path, out, plot = nef("ALA " * 7, *helix(2, 6)), tmp_path / "r.json", tmp_path / "p.svg"
    assert main(["solve", str(path), *f"--seed 0 --out {out} --plot {plot}".split()]) == 0
    assert "no inverted centres" in capsys.readouterr().out
    assert "<svg" in plot.read_text()
    assert dgcycle.load_result(out).instance.restraints == dgcycle.read(path).restraints


def test_a_mirror_image_is_reported(protein):
    from dgcycle.molecules._report import Report

    instance = protein("ALA ALA")
    x = dgcycle.solve(instance, seed=0).x
    report = Report([dgcycle.Result(instance=instance, x=-x, objective=0.0, tolerance=0.0)])
    assert report.fields["geometry"]["inverted_centres"] == [5]  # CA and CB twice, and NH3+
    assert "do not use model 1" in report.notes()[0]


@pytest.mark.parametrize("name", ["2k2e", "2kpu"])
def test_a_deposited_structure_has_our_lengths_hands_and_names(real_data, name):
    instance = dgcycle.read(real_data / "nmr" / name / "restraints.nef")
    known = dgcycle.io.read_points(real_data / "nmr" / name / "reference.pdb.gz")
    x = np.array([known[label] for label in instance.labels])
    result = dgcycle.Result(instance=instance, x=x, objective=0.0, tolerance=0.0)
    assert result.mde < 0.03
    assert result.lde < 0.25
    for restraint, violation in zip(instance.restraints, result.violations, strict=True):
        if isinstance(restraint, Volume):
            assert violation < 0.15
        elif restraint.name or {label[-2:] for label in restraint._labels()} == {"CA", ":C", ":N"}:
            assert violation < (0.3 if hasattr(restraint, "pairs") else 20)


def test_a_real_protein_gets_its_fold(real_data):
    folder = real_data / "nmr" / "2loj"
    (model,) = dgcycle.ensemble(dgcycle.read(folder / "restraints.nef"), 1, seed=0)
    known = dgcycle.io.read_points(folder / "reference.pdb.gz")
    core = {k: v for k, v in known.items() if k.endswith(":CA") and int(k[5:-3]) >= 23}
    assert model.rmsd(core) < 1.5
