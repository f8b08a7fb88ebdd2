"""Residues from the dictionary, links, what is inferred, and the files that hold them."""

import io
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError
from dgcycle.molecules._report import Report
from dgcycle.restraints import SummedDistance
from dgcycle.solvers import Multistart

gemmi = pytest.importorskip("gemmi")
pytest.importorskip("biotite")
pytestmark = pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
FAULTS = Path(__file__).parent / "faults"
FLUOROMETHANOL = """\
data_comp_FMO
loop_
_chem_comp_atom.comp_id
_chem_comp_atom.atom_id
_chem_comp_atom.type_symbol
_chem_comp_atom.x
_chem_comp_atom.y
_chem_comp_atom.z
FMO C1 C 0 0 0
FMO F1 F 0.8 0.8 0.8
FMO O1 O -0.82 -0.82 0.82
FMO CL1 CL -1.02 1.02 -1.02
FMO H9 H 0.63 -0.63 -0.63
loop_
_chem_comp_bond.comp_id
_chem_comp_bond.atom_id_1
_chem_comp_bond.atom_id_2
_chem_comp_bond.type
FMO C1 F1 single
FMO C1 O1 single
FMO C1 CL1 single
FMO C1 H9 single
"""


class Model:
    """Measures a solution by labels without their chain, through gemmi."""

    def __init__(self, instance, seed=0):
        models = dgcycle.ensemble(instance, 1, seed=seed)
        self.result, self.geometry = models[0], models._report.fields["geometry"]
        self.x = {label[2:]: x for label, x in self.result.positions.items()}

    def __call__(self, labels):
        points = [gemmi.Position(*self.x[label]) for label in labels.split()]
        if len(points) == 2:
            return points[0].dist(points[1])
        measure = gemmi.calculate_angle if len(points) == 3 else gemmi.calculate_dihedral
        return np.degrees(measure(*points))

    def within(self, residue, atoms):
        return self(" ".join(f"{residue}:{atom}" for atom in atoms.split()))

    def formula(self, residue):
        counts = Counter(
            label.split(":")[1][0] for label in self.x if label.startswith(residue + ":")
        )
        return " ".join(f"{element}{count}" for element, count in sorted(counts.items()))


def torsion(atoms, angle, width=3):
    ends = (f"(resid {atom.split(':')[0]} and name {atom.split(':')[1]})" for atom in atoms.split())
    return f"assign {' '.join(ends)} 1 {angle} {width} 2\n"


def test_a_strand_is_built_whole_with_its_hands_and_flat_bases(molecule):
    model = Model(molecule(">A\nGACU(DT)(DA)"))
    formulae = {  # as anions in a chain, which begins and ends in a hydroxyl
        "G1": "C10 H12 N5 O5",
        "A2": "C10 H11 N5 O6 P1",
        "C3": "C9 H11 N3 O7 P1",
        "U4": "C9 H10 N2 O8 P1",
        "DT5": "C10 H12 N2 O7 P1",
        "DA6": "C10 H12 N5 O5 P1",
    }
    assert {name: model.formula(name) for name in formulae} == formulae
    for before, name in zip(formulae, list(formulae)[1:], strict=False):
        assert model(f"{before}:O3' {name}:P") == pytest.approx(1.6, abs=0.02)
        assert model(f"{before}:C3' {before}:O3' {name}:P") == pytest.approx(120, abs=3)
        assert model.within(name, "P OP2") == pytest.approx(1.49, abs=0.02)
        assert model.within(name, "OP1 P OP2") == pytest.approx(119.6, abs=2)
        # β-D-ribose, and the prochiral names, as in deposited structures
        for atoms, wanted in (("O4' C3' C4' C5'", -120), ("C4' O5' C5' H5'", -120)):
            assert model.within(name, atoms) == pytest.approx(wanted, abs=8)
        assert abs(model.within(name, "N1 C2 N3 C4")) < 3
    assert abs(model.within("C3", "N3 C4 N4 H41")) < 5
    assert model.result.objective < 0.5


@pytest.mark.parametrize("name", ["G", "DT"])
@pytest.mark.parametrize(("delta", "pucker"), [(82, 36), (145, -35)])
def test_a_sugar_takes_either_pucker_at_little_cost(molecule, name, delta, pucker):
    model = Model(molecule(f"({name})" * 3, {"a.tbl": torsion("2:C5' 2:C4' 2:C3' 2:O3'", delta)}))
    assert model.within(f"{name}2", "C1' C2' C3' C4'") == pytest.approx(pucker, abs=8)
    assert model.result.objective < 0.3


def test_caps_and_residues_that_are_not_standard(molecule):
    model = Model(molecule("(ACE)A(DAL)(SEP)(IAS)(MVA)(DPR)(NH2)"))
    assert model.within("ALA2", "C N CA CB") == pytest.approx(-122, abs=6)
    assert model.within("DAL3", "C N CA CB") == pytest.approx(122, abs=6)
    assert (model.formula("ACE1"), model.formula("NH28")) == ("C2 H3 O1", "H2 N1")
    assert (model.formula("SEP4"), model.formula("IAS5")) == ("C3 H4 N1 O5 P1", "C4 H4 N1 O3")
    for bond in ("ACE1:CH3 ACE1:C ALA2:N ALA2:CA", "IAS5:CB IAS5:CG MVA6:N MVA6:CA"):
        assert abs(model(bond)) > 170
        assert model(" ".join(bond.split()[1:3])) == pytest.approx(1.33, abs=0.02)
    assert abs(abs(model("DPR7:CA DPR7:C NH28:N NH28:HN1")) - 90) > 80
    assert model.within("SEP4", "OG CA CB HB2") == pytest.approx(120, abs=8)  # as in serine
    assert model.within("MVA6", "CG1 CA CB CG2") == pytest.approx(120, abs=8)


@pytest.mark.parametrize(
    ("sequence", "link", "length", "gone"),
    [
        ("CGGGA", "CYS1:SG ALA5:CB", 1.81, "CYS1:HG ALA5:HB3"),
        ("KGGGD", "LYS1:NZ ASP5:CG", 1.33, "LYS1:HZ2 LYS1:HZ3 ASP5:OD2"),
        ("GGGGGGGE", "GLY1:N GLU8:CD", 1.33, "GLY1:H2 GLU8:OE2"),
        ("GSGGGG", "SER2:OG GLY6:C", 1.39, "SER2:HG GLY6:OXT"),
        ("GAGAGA", "ALA6:C GLY1:N", 1.33, "GLY1:H1 ALA6:OXT"),
        ("GNG(NAG)", "ASN2:ND2 NAG4:C1", 1.46, "NAG4:O1 NAG4:HO1"),
    ],
)
def test_a_link_takes_the_place_of_what_leaves(molecule, sequence, link, length, gone):
    model = Model(molecule(">protein\n" + sequence, links=[link.split()]))
    assert model(link) == pytest.approx(length, abs=0.03)
    assert model.x.keys().isdisjoint(gone.split())
    assert model.geometry["bond_error"][0] < 0.03


def test_the_hydrogen_that_a_link_replaces_gives_its_centre_a_hand(molecule):
    def hand(atom):
        instance = molecule("KC(DBB)K", links=f"2:SG-3:{atom}")
        return Model(instance)("DBB3:CG DBB3:CA DBB3:CB CYS2:SG")

    assert (hand("HB2"), hand("HB3")) == pytest.approx((120, -120), abs=10)
    with pytest.warns(DataWarning, match="makes A:DBB3:CB chiral.*HB2 or HB3"):
        hand("CB")


def test_a_variant_may_say_which_atoms_a_link_replaces(protein):
    sequence = ["A 1 THR start -HG1,-OG1 .", "A 2 ALA middle -OXT .", "A 3 NH2 end . ."]
    sequence.append("B 1 MOH single . .")
    model = Model(protein(sequence, links=["A 1 THR CB B 1 MOH O"]))
    assert model.within("THR1", "CA CB CG2") == pytest.approx(111, abs=3)
    assert model("THR1:CB MOH1:O") == pytest.approx(1.42, abs=0.03)


def test_a_linked_ring_nitrogen_has_prolines_shape(molecule):
    model = Model(molecule("KA(HYP)(SAR)K"))
    assert model.within("HYP3", "CA N CD") == pytest.approx(112, abs=2)
    assert model("ALA2:C HYP3:N HYP3:CA HYP3:C") == pytest.approx(-65, abs=25)
    assert model.within("SAR4", "CA N CN") == pytest.approx(118, abs=2)


def test_a_molecule_has_no_scale_and_nothing_for_auto_to_choose(molecule):
    instance = molecule("KAK")
    with pytest.raises(InputError, match="its bonds would grow"):
        dgcycle.solve(instance, fit_scale=True)
    assert dgcycle.ensemble(instance, 1, auto=True, seed=0)[0].choice is None


@pytest.mark.parametrize("program", ["cyana", "xplor"])
def test_a_zinc_that_only_the_restraints_name_is_built_in_its_site(molecule, program):
    donors = [
        (2, "CYS", "SG", 2.35),
        (5, "CYS", "SG", 2.35),
        (9, "HIS", "NE2", 2.1),
        (13, "HIS", "ND1", 2.1),
    ]
    row = {
        "cyana": "2 CYSZ ZN {} {} {} {}\n",
        "xplor": "assign (resid 15 and name ZN+2) (resid {0} and name {2}) {3} 0.2 0\n",
    }[program]
    with pytest.warns(DataWarning, match="is built as the ion A:ZN15"):
        model = Model(molecule("GCGGCGGGHGGGHG", {"zinc": "".join(row.format(*d) for d in donors)}))
    labels = [f"{name}{number}:{atom}" for number, name, atom, _ in donors]
    assert [model(f"ZN15:ZN {label}") for label in labels] == pytest.approx(
        [2.33, 2.33, 2, 2], abs=0.04
    )
    assert model(f"{labels[0]} ZN15:ZN {labels[2]}") == pytest.approx(109.5, abs=5)
    assert abs(model("HIS9:CG HIS9:CD2 HIS9:NE2 ZN15:ZN")) > 170
    assert model.x.keys() & {"CYS2:HG", "HIS9:HD1", "HIS13:HD1", "HIS13:HE2"} == {
        "HIS9:HD1",
        "HIS13:HE2",
    }


@pytest.mark.parametrize("pairs", [((1, 13), (5, 9)), ((1, 9), (5, 13))])
def test_ambiguous_disulphides_are_paired_by_the_other_restraints(molecule, pairs):
    table = "".join(
        f"assign (resid {k} and name SG) (not resid {k} and name SG) 2.02 .1 .1\n"
        for k in (1, 5, 9, 13)
    )
    for a, b in pairs:
        table += f"assign (resid {a} and name CB) (resid {b} and name CB) 4 1 0.3\n"
    table += "assign (resid 1 and name CB) (resid 5 and name CB) 9 1 5\n"
    table += f"assign (resid {pairs[0][1]} and name CB) (resid {pairs[1][1]} and name CB) 9 1 5\n"
    with pytest.warns(DataWarning, match=f"paired as A:CYS1 to A:CYS{pairs[0][1]}, A:CYS5"):
        model = Model(molecule("CAAACAAACAAACK", {"a.tbl": table}))
    assert [model(f"CYS{a}:SG CYS{b}:SG") for a, b in pairs] == pytest.approx([2.03] * 2, abs=0.03)
    assert not any(label.endswith(":HG") for label in model.x)


def test_cysteines_that_touch_get_a_link_that_works(molecule):
    files = {"a.tbl": "assign (resid 1 and name CB) (resid 5 and name CB) 4 1 0.3"}
    (note,) = dgcycle.ensemble(molecule("CKKKC", files), 2, seed=0).notes
    assert "A:CYS1:HG" not in molecule("CKKKC", files, links=note.split("--link ")[1]).labels


def test_a_peptide_bond_is_cis_by_an_option_a_name_or_a_restraint(molecule):
    omega = torsion("1:CA 1:C 2:N 2:CA", 0)
    for sequence, files, options, cis in [
        ("KPK", None, {}, False),
        ("KPK", None, {"cis": "A:2"}, True),
        ("LYS cPRO LYS", None, {}, True),
        ("KPK", {"a.upl": "1 LYS HA 2 cPRO HB2 6.0"}, {}, True),
        ("KPK", {"a.tbl": omega}, {}, True),
        ("KPK", {"a.upl": "1 LYS HA 2 PRO HA 4.9"}, {}, False),
        ("KPK", {"a.upl": "1 LYS HA 2 PRO HA 4.2"}, {"trans": [2]}, False),
    ]:
        model = Model(molecule(sequence, files, **options))
        assert (abs(model("LYS1:CA LYS1:C PRO2:N PRO2:CA")) < 90) == cis


def test_a_component_of_ones_own_keeps_its_names_and_its_hand(molecule):
    files = {"a.upl": "1 LYS NZ 3 FMO H9 4.0"}
    model = Model(molecule(">A\nKK\n>B\n(FMO)", files, components=io.StringIO(FLUOROMETHANOL)))
    assert model("LYS1:NZ FMO3:H9") < 4.05
    given = [
        gemmi.Position(*x)
        for x in ((0.8, 0.8, 0.8), (0, 0, 0), (-0.82, -0.82, 0.82), (-1.02, 1.02, -1.02))
    ]
    assert model.within("FMO3", "F1 C1 O1 CL1") == pytest.approx(
        np.degrees(gemmi.calculate_dihedral(*given)), abs=2
    )
    for old, new, message in [
        ("0.63 -0.63 -0.63", "? ? ?", "lacks coordinates"),
        ("0.63 -0.63 -0.63", "3 3 3", "lacks coordinates that fit"),
        ("FMO C1 H9", "FMO C1 H8", "bond from C1 to H8"),
        ("F1 F", "F1 Qq", "unknown element"),
        ("_chem_comp_atom", "_other", "defines no component"),
    ]:
        with pytest.raises(InputError, match=message):
            molecule("KK", components=io.StringIO(FLUOROMETHANOL.replace(old, new)))


def test_a_ligand_under_other_names_is_not_matched_by_chance(molecule):
    rows = [f"1 LYS H 3 ACT {atom} 4.0\n" for atom in ("H1", "HM1", "HM2")]
    with pytest.warns(DataWarning, match="lines 2, 3, 4: ACT has other atom names"):
        molecule(">A\nKK\n>B\n(ACT)", {"a.upl": "1 LYS H 2 LYS H 4.0\n" + "".join(rows)})


def test_an_alpha_carbon_that_is_d_is_told_though_its_hydrogen_keeps_the_volume(molecule):
    instance = molecule("KAK")
    x = dgcycle.solve(instance, Multistart(starts=1), seed=0).x
    centre, others = (
        instance.index("A:ALA2:CA"),
        [instance.index(f"A:ALA2:{a}") for a in ("N", "C", "CB")],
    )
    for share, counts in ((0, (0, 0)), (0.9, (0, 1)), (1.2, (1, 0))):
        moved = x.copy()
        moved[centre] += share * (x[others].mean(axis=0) - x[centre])
        report = Report([dgcycle.Result(instance=instance, x=moved, objective=0.0, tolerance=0.0)])
        geometry = report.fields["geometry"]
        assert (*geometry["inverted_centres"], *geometry["flat_centres"]) == counts
        assert ("do not use model 1" in "".join(report.notes())) == any(counts)


@pytest.mark.parametrize(("unsound", "starts"), [((), 4), ((1,), 5), (range(99), 6)])
def test_a_model_with_a_wrong_hand_is_replaced_unless_all_have_one(
    molecule, monkeypatch, unsound, starts
):
    seen = []

    def hold(self, x):
        seen.append(x)
        return len(seen) - 1 not in unsound

    monkeypatch.setattr("dgcycle.molecules._topology.Hands.hold", hold)
    models = dgcycle.ensemble(molecule("KAKAK"), 4, seed=0)
    assert (len(models), models.starts) == (4, starts)
    kept = [any(each.rmsd(x) < 1e-6 for each in models) for x in seen]
    assert unsound != (1,) or kept == [True, False, True, True, True]


def test_chains_that_nothing_joins_each_get_their_hand_and_stay_apart(molecule):
    rows = (
        f"{k} ALA O {k + 4} ALA H 2.1\n"
        for first in range(0, 56, 14)
        for k in range(first + 1, first + 11)
    )
    instance = molecule(">helix\nAAAAAAAAAAAAAA\n" * 4, {"a.upl": "".join(rows)})
    model = dgcycle.ensemble(instance, 1, seed=0)
    assert model._report.fields["geometry"]["inverted_centres"] == [0]
    assert model._report.fields["geometry"]["clashes"] == [0]
    kinds = zip(instance.restraints, model[0].violations, strict=True)
    assert max(size for each, size in kinds if isinstance(each, SummedDistance)) < 0.2


@pytest.mark.parametrize("suffix", [".pdb", ".cif"])
def test_a_written_molecule_is_its_own_sequence(molecule, tmp_path, suffix):
    options = {"links": ["A:2:SG-A:6:SG", "A:5:NE2-A:8:ZN"], "cis": "A:4"}
    instance = molecule(">A\n(ACE)C(DAL)GHC(NH2)(ZN)\n>B\nGU", **options)
    dgcycle.write(dgcycle.ensemble(instance, 1, seed=0), path := tmp_path / f"m{suffix}")
    structure = gemmi.read_structure(str(path))
    assert [each.type.name for each in structure.connections].count("Disulf") == 1
    assert [each.het_flag for each in structure[0]["A"]] == [*"HAHAAAHH"]
    again = molecule(path.read_text())
    assert again.labels == instance.labels
    assert abs(Model(again)("DAL3:CA DAL3:C GLY4:N GLY4:CA")) < 15
    assert {*map(tuple, again.edges.tolist())} == {*map(tuple, instance.edges.tolist())}


@pytest.mark.parametrize("suffix", [".pdb", ".cif"])
def test_a_gap_and_a_disulphide_are_written(molecule, tmp_path, suffix):
    def written(name):
        result = dgcycle.solve(dgcycle.read(FAULTS / f"{name}.nef"), Multistart(starts=1), seed=0)
        dgcycle.write(result, path := tmp_path / f"{name}{suffix}")
        return gemmi.read_structure(str(path)), path

    (bond,) = written("pdb-disulphide")[0].connections
    assert (bond.type.name, str(bond.partner1), str(bond.partner2)) == (
        "Disulf",
        "A/CYS 1/SG",
        "A/CYS 3/SG",
    )
    structure, path = written("pdb-gap")
    assert structure.entities[0].full_sequence == ["ALA", "GLY", *["UNK"] * 7, "SER", "ALA"]
    with pytest.warns(DataWarning, match="jump from A:GLY2 to A:SER10"):
        molecule(path.read_text())


@pytest.mark.parametrize("name", ["pdb-two-letter-chains", "pdb-residue-number"])
def test_what_pdb_cannot_hold_goes_to_mmcif(tmp_path, name):
    result = dgcycle.solve(dgcycle.read(FAULTS / f"{name}.nef"), Multistart(starts=1), seed=0)
    with pytest.raises(InputError, match=r"write \.cif"):
        dgcycle.write(result, tmp_path / "m.pdb")
    dgcycle.write(result, tmp_path / "m.cif")
    assert list(dgcycle.io.read_points(tmp_path / "m.cif")) == list(result.instance.labels)


def test_a_structure_gives_its_missing_residues_and_none_of_its_coordinates(molecule):
    atom = "ATOM  {0:5d}  CA  {1} A{0:4d}    {2:8.3f}   0.000   0.000  1.00  0.00           C\n"
    header = "SEQRES   1 A    5  MET LYS GLY ALA LEU\n"
    first, second = (
        molecule(
            header + "".join(atom.format(k, name, k * step) for k, name in ((1, "LYS"), (3, "ALA")))
        )
        for step in (0, 50)
    )
    assert list(dict.fromkeys(first.attributes["residue_number"])) == [0, 1, 2, 3, 4]
    assert (first.labels, first.restraints) == (second.labels, second.restraints)


@pytest.mark.parametrize(
    ("records", "meant", "bonds"),
    [
        ("ALA,,1,ONE LYS,,2,ONE ALA,,1,TWO LYS,,2,TWO", "A:ALA1 A:LYS2 B:ALA1 B:LYS2", 2),
        ("ALA,,1,ONE LYS,,2,ONE ALA,,3,TWO LYS,,4,TWO", "A:ALA1 A:LYS2 B:ALA3 B:LYS4", 2),
        ("ALA,,1, LYS,,2, TER ALA,,1, LYS,,2,", "A:ALA1 A:LYS2 B:ALA1 B:LYS2", 2),
        ("ALA,A,1, LYS,A,2, TER ALA,A,3, LYS,A,4,", "A:ALA1 A:LYS2 A:ALA3 A:LYS4", 2),
        ("G,A,1, C,A,2, T,A,3,", "A:DG1 A:DC2 A:DT3", 2),
    ],
)
def test_a_structure_may_have_segments_stops_and_older_names(molecule, records, meant, bonds):
    lines = []
    for record in records.split():
        name, chain, number, segment = (record + ",,,").split(",")[:4]
        atom = " CA " if len(name) == 3 else " C2*"
        line = f"ATOM      1 {atom} {name:>3} {chain:1}{number:>4}    {'   0.000' * 3}"
        line += f"{'':18}{segment:4}"
        lines.append("TER" if name == "TER" else line)
    instance = molecule("\n".join(lines), {"a.tbl": "assign (name C*) (resid 2 and name C*) 9 9 9"})
    assert " ".join(dict.fromkeys(label.rpartition(":")[0] for label in instance.labels)) == meant
    ends = {
        tuple(instance.labels[k].rpartition(":")[0] for k in edge)
        for edge in np.sort(instance.edges)
    }
    assert sum(first != second for first, second in ends) == bonds


def test_deposited_rna_has_our_lengths_hands_and_names(real_data):
    folder = real_data / "nmr-programs" / "1a4d"
    instance = dgcycle.read(folder / "restraints.nef")
    known = dgcycle.io.read_points(folder / "reference.pdb.gz")
    there = np.array([label in known for label in instance.labels])
    assert (~there).sum() <= 2  # hydroxyls at the ends
    x = np.array([known.get(label, (99.0, 99.0, 99.0)) for label in instance.labels])
    deposited = dgcycle.Result(instance=instance, x=x, objective=0.0, tolerance=0.0)
    assert np.abs(deposited.residuals[there[instance.edges].all(axis=1)]).max() < 0.3
    assert Report([deposited]).fields["geometry"]["inverted_centres"] == [0]
