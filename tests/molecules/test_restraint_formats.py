"""XPLOR, ARIA, CYANA, NMR-STAR and the PDB's joined files, and the sequences that go with them."""

import gzip
import json
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dgcycle
from dgcycle import DataWarning, InputError
from dgcycle.cli import main
from dgcycle.restraints import AnyOf

pytestmark = pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
FASTA = ">A\nMILFTNGPHVAK\n"
XPLOR = """\
! distances
noe nres=100 class all
assign (resid 2 and name HN) (resid 7 and name HA#) 3.0 1.2 2.0
ASSI {a {nested} remark} ((resi 3 and name HB1))
   ( resid 5 and name HG2* ) 4.0 2.2 0.0 !peak 7
end
assign (resid 2 and name C) (resid 3 and name N) (resid 3 and name CA) (resid 3 and name C)
   1.0 -60 20 2
"""
UPL = "# limits\n  2 ILE  HN   7 GLY  QA   5.00 #peak 1\n  3 LEU  HB3  5 THR  QG2  4.00\n"
LOL = "  2 ILE  HN   7 GLY  QA   1.80\n  3 LEU  HB3  5 THR  QG2  1.80\n"
ACO = "  3 LEU  PHI  -80.0  -40.0\n"


def star_loop(category, tags, rows):
    lines = ["loop_", *(f"_{category}.{tag}" for tag in tags.split()), *rows, "stop_\n"]
    return "\n".join(lines)


def star_ends(count):
    tags = ("Entity_assembly_ID", "Comp_index_ID", "Atom_ID", "Auth_atom_ID", "PDB_residue_no")
    return " ".join(f"{tag}_{end}" for end in range(1, count + 1) for tag in tags)


def nmr_star(distances, dihedrals=(), bonds=(), members=("1 1 $peptide A",), more=""):
    names = ["MET", "ILE", "LEU", "PHE", "THR", "ASN", "GLY", "PRO", "HIS", "VAL", "ALA", "LYS"]
    frames = {
        "assembly _Assembly": star_loop(
            "Entity_assembly", "ID Entity_ID Entity_label Asym_ID", members
        )
        + star_loop("Bond", f"Type {star_ends(2)}", bonds) * bool(bonds),
        "peptide _Entity": "_Entity.ID 1\n"
        + star_loop(
            "Entity_comp_index", "ID Comp_ID", [f"{k} {n}" for k, n in enumerate(names, 1)]
        ),
        "zinc _Entity": "_Entity.ID 2\n_Entity.Nonpolymer_comp_ID ZN\n",
        "noes _Gen_dist_constraint_list": star_loop(
            "Gen_dist_constraint",
            f"ID Member_logic_code {star_ends(2)} "
            "Distance_lower_bound_val Distance_upper_bound_val",
            distances,
        ),
        "angles _Torsion_angle_constraint_list": star_loop(
            "Torsion_angle_constraint",
            f"ID {star_ends(4)} Angle_lower_bound_val Angle_upper_bound_val",
            dihedrals,
        )
        * bool(dihedrals),
    }
    saved = (
        "save_{}\n{}.Sf_category x\n".format(*key.split()) + text for key, text in frames.items()
    )
    return "data_test\n" + "save_\n".join([*saved, more])


STAR = nmr_star(
    [
        "1 OR 1 2 H . . 1 7 HA2 . . 1.8 5",
        "1 OR 1 2 H . . 1 7 HA3 . . . .",
        "2 . 1 3 . HB1 . 1 5 MG . . 1.8 4",
    ],
    ["1 1 2 C . . 1 3 N . . 1 3 CA . . 1 3 C . . -80 -40"],
)
JOINED = (
    f"*HEADER    TEST\n# Restraints file 1: a.upl\n{UPL}# Restraints file 2: shifts.txt\n1 H 8.2\n"
    f"# Restraints file 3: b.tbl\nDihedral angles from TALOS\n{XPLOR[XPLOR.index('end') :]}"
    f"# Restraints file 4: a.lol\n{LOL}"
)


def measured(instance):
    return [each for each in instance.restraints if each.name]


def limits(instance):
    """The tightest on each set of atoms."""
    found = {}
    for each in measured(instance):
        key = " ".join(sorted(set(each._labels())))
        lower, upper = found.get(key, (-np.inf, np.inf))
        found[key] = max(lower, each.lower), min(upper, each.upper)
    return found


def named(instance):
    (restraint,) = measured(instance)
    return " ".join(dict.fromkeys(first.partition(":")[2] for first, _ in restraint.pairs))


@pytest.mark.parametrize(
    ("sequence", "files"),
    [
        (FASTA, {"all.txt": XPLOR}),
        (FASTA, {"a.upl": UPL, "a.lol": LOL, "a.aco": ACO, "empty.tbl": "! none\n"}),
        (FASTA, {"one": LOL, "two": UPL + ACO}),
        (None, {"a.upl": UPL, "b.tbl": XPLOR, "c.fasta": FASTA}),
        (None, {"entry.txt": STAR}),
        (FASTA, {"entry.txt": JOINED}),
        (FASTA, {"old.mr": f"*HEADER\nUpper limits\n{UPL}Lower limits\n{LOL}{ACO}"}),
    ],
)
def test_every_format_says_the_same(molecule, sequence, files):
    assert limits(molecule(sequence, files)) == {
        "A:GLY7:HA2 A:GLY7:HA3 A:ILE2:H": (1.8, 5.0),
        "A:LEU3:HB3 A:THR5:HG21 A:THR5:HG22 A:THR5:HG23": (1.8, 4.0),
        "A:ILE2:C A:LEU3:C A:LEU3:CA A:LEU3:N": (-80, -40),
    }


@pytest.mark.parametrize(
    ("selection", "meant"),
    [
        ("resid 3 and name HB1", "LEU3:HB3"),
        ("resid 3 and name HB2", "LEU3:HB2"),
        ("resid 3 and name HB3", "LEU3:HB3"),
        ("resid 7 and name HA1", "GLY7:HA3"),
        ("resid 2 and name HG11", "ILE2:HG13"),
        ("resid 2 and name CD", "ILE2:CD1"),
        ("resid 11 and name HB1", "ALA11:HB1"),
        ("resid 4 and name hd%", "PHE4:HD1 PHE4:HD2"),
        ("resid 5 and name HB#", "THR5:HB"),
        ("resid 5 and name HG+", "THR5:HG1"),
        ("resid 1 and name HT*", "MET1:H1 MET1:H2 MET1:H3"),
        ("resid 12 and name OT2", "LYS12:OXT"),
        ("resid 7 and name QA", "GLY7:HA2 GLY7:HA3"),
        ("atom A 3 HN", "LEU3:H"),
        ('segid "   A" and resi 03 and name HN', "LEU3:H"),
        ("segid PROT and resid 3 and name HN", "LEU3:H"),
        ("resid 2:3 and name HN", "ILE2:H LEU3:H"),
        ("resname PHE and name HZ", "PHE4:HZ"),
        ("resid 2 and name HN or resid 3 and name HA", "ILE2:H LEU3:HA"),
        ("resid 7 and (name HA1 or name HN or name HB)", "GLY7:H GLY7:HA3"),
        ("name CZ or name OG1 and not resid 5", "PHE4:CZ"),
        ("resid 4 and name HD* and not (name HD2)", "PHE4:HD1"),
    ],
)
def test_what_an_xplor_selection_stands_for(molecule, selection, meant):
    table = f"assign ({selection}) (resid 9 and name O) 3 1 1"
    assert named(molecule(FASTA, {"a.tbl": table})) == meant


@pytest.mark.parametrize(
    ("atoms", "meant"),
    [
        ("2 ILE QG1", "HG12 HG13"),
        ("2 ILE QD1", "HD11 HD12 HD13"),
        ("10 VAL QQG", "HG11 HG12 HG13 HG21 HG22 HG23"),
        ("4 PHE QR", "HD1 HD2 HE1 HE2 HZ"),
        ("6 ASN QD2", "HD21 HD22"),
        ("12 LYS+ QZ", "HZ1 HZ2 HZ3"),
        ("7 GLY HA1", "HA2"),
        ("9 HIST HE2", "HE2"),
        ("13 RGUA Q5'", "H5' H5''"),
        ("14 URA H5'#", "H5' H5''"),
        ('14 URA H5"', "H5''"),
        ("14 URA O1P", "OP1"),
    ],
)
def test_what_a_cyana_name_stands_for(molecule, atoms, meant):
    sequence = FASTA + ">B\nGU\n" * (atoms[:2] in ("13", "14"))
    found = named(molecule(sequence, {"a.upl": f"{atoms} 11 ALA O 4.0"}))
    assert [label.split(":")[1] for label in found.split()] == meant.split()


@pytest.mark.parametrize(
    ("angle", "meant"),
    [
        ("3 LEU PSI", "LEU3:N LEU3:CA LEU3:C PHE4:N"),
        ("3 LEU OMEGA", "ILE2:CA ILE2:C LEU3:N LEU3:CA"),
        ("5 THR CHI1", "THR5:N THR5:CA THR5:CB THR5:OG1"),
        ("2 ILE CHI21", "ILE2:CA ILE2:CB ILE2:CG1 ILE2:CD1"),
        ("12 LYS CHI4", "LYS12:CG LYS12:CD LYS12:CE LYS12:NZ"),
        ("13 RGUA CHI", "G13:O4' G13:C1' G13:N9 G13:C4"),
        ("14 URA CHI", "U14:O4' U14:C1' U14:N1 U14:C2"),
        ("14 URA NU2", "U14:C1' U14:C2' U14:C3' U14:C4'"),
        ("13 RGUA EPSI", "G13:C4' G13:C3' G13:O3' U14:P"),
        ("14 URA ZETA", "G13:C3' G13:O3' U14:P U14:O5'"),
    ],
)
def test_what_a_cyana_angle_stands_for(molecule, angle, meant):
    sequence = FASTA + ">B\nGU\n" * (angle[:2] in ("13", "14"))
    (torsion,) = measured(molecule(sequence, {"a.aco": f"{angle} 150.0 210.0"}))
    assert " ".join(label[2:] for label in torsion.vertices) == meant


def test_alternatives_and_weights(molecule):
    upl = "2 ILE H 7 GLY H 4.0 3\n2 ILE H 9 HIS H 0.00\n3 LEU\n HA 9 HIS H 5.0\n HA 7 GLY H 5 0\n"
    aco = "3 LEU CHI1 -90 -30 1.0 type=2\n3 LEU CHI1 150 210 OR\n"
    either, single, angle = measured(molecule(FASTA, {"a.upl": upl, "a.aco": aco}))
    assert (either.name, len(either.pairs), either.upper) == ("a.upl line 1", 2, 4)
    assert (single.pairs, either.weight / single.weight) == ((("A:LEU3:HA", "A:HIS9:H"),), 3)
    assert isinstance(angle, AnyOf)
    assert [option[0].lower for option in angle.alternatives] == [-90, 150]


def test_prochiral_names_float_in_arias_tables_and_the_user_can_decide(molecule):
    row = "assign (resid 3 and name HB1) (resid 9 and name HN) 3 1 1"
    aria = f"{row} peak 5 spectrum 1 weight 0.1E+01 volume 0.2E-02 ppm1 1.5 ppm2 8.1 CV 1\n"
    aria += "  or {5} (resid 3 and name HB1) (resid 7 and name HN)\n"
    for text, stereo, floats in (
        (row, None, 0),
        (aria, None, 1),
        (row, "floating", 1),
        (aria, "assigned", 0),
    ):
        instance = molecule(FASTA, {"a.tbl": text}, stereo=stereo)
        assert named(instance) == "LEU3:HB2 " * floats + "LEU3:HB3"
        assert measured(instance)[0].lower == (0 if floats else 2)
        assert ("names float" if floats else "taken as assigned") in str(instance._how_read)


def test_xplors_ribose_and_amino_groups(molecule):
    rows = ["resid 1 and name H2''", "resid 1 and name H2'", "resid 2 and name H42"]
    table = "\n".join(f"assign ({row}) (resid 3 and name P) 3 1 1" for row in rows)
    found = measured(molecule(">A\nGCU", {"a.tbl": table}))
    assert [[a for a, _ in each.pairs] for each in found] == [
        ["A:G1:H2'"],
        ["A:G1:HO2'"],
        ["A:C2:H41", "A:C2:H42"],
    ]


@pytest.mark.parametrize(
    ("name", "row", "message"),
    [
        ("a.tbl", "assign (byres resid 2) (resid 3) 3 1 1", "by 'byres' is not supported"),
        ("a.tbl", "assign (resid 2 around 3) (resid 3) 3 1 1", "found 'around'"),
        ("a.tbl", "assign (name HA:HB) (resid 3) 3 1 1", "range of names"),
        ("a.tbl", "assign (resid $k) (resid 3) 3 1 1", "variable"),
        ("a.tbl", "assign (resid two) (resid 3) 3 1 1", "no residue number"),
        ("a.tbl", "assign (resid 2 and name) (resid 3) 3 1 1", "missing before"),
        ("a.tbl", f"assign {'(' * 22}resid 2{')' * 22} (resid 3) 3 1 1", "at most 20 deep"),
        ("a.tbl", f"assign ({'not ' * 5000}resid 2) (resid 3) 3 1 1", "at most 20 deep"),
        ("a.tbl", "assign (resid 2) (resid 3) 3 1", "2 selections and 2 numbers"),
        ("a.tbl", "assign (resid 2) (resid 3) 3,5 1 1", "found '3,5'"),
        ("a.tbl", "class x asign (resid 2) (resid 3) 3 1 1", "without assign"),
        ("a.tbl", "assign (resid 2) (resid 3) 3 -2 1", "from 5 to 4"),
        ("a.tbl", "assign (resid 2) (resid 3) (resid 4) (resid 5) 1 60 20 2", "must be one atom"),
        ("a.tbl", "asign (resid 2) (resid 3) 3 1 1", "expected assign"),
        ("a.tbl", "assign (resid 2) (resid 3", "ends within"),
        ("a.tbl", "{ assign (resid 2) (resid 3) 3 1 1", "never closed"),
        ("a.tbl", "@more.tbl", "script"),
        ("a.upl", "2 ILE H 7 GLY H", "limit is missing"),
        ("a.upl", "2 ILE H 7 GLY", "expected a distance"),
        ("a.upl", "2 ILE H 7 GLY H 4,5", "not a number"),
        ("a.upl", "2 ILE H 7 GLY H -4", "from 0 to -4"),
        ("a.upl", "2 ILE H 7 GLY H 1.8 4.5 1.0", "3 numbers"),
        ("a.upl", "2 ILE PHI -60", "expected a distance"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_line(molecule, name, row, message):
    good = XPLOR if name == "a.tbl" else UPL
    with pytest.raises(InputError, match=f"{name}, line {good.count(chr(10)) + 1}: .*{message}"):
        molecule(FASTA, {name: good + row})


def test_what_is_not_used_is_named(molecule):
    couplings = (
        "assign " + "(resid 500 and name OO) " * 4 + "(resid 2 and name N) " * 2 + "-3.1 0.2"
    )
    with pytest.warns(DataWarning, match="not used: 1 dipolar coupling in rdc.tbl, shifts.txt"):
        molecule(FASTA, {"rdc.tbl": couplings, "all.mr": JOINED})
    with pytest.warns(DataWarning, match=r"text that is no restraint: a.upl, line 4"):
        molecule(FASTA, {"a.upl": UPL + "3aug4 of a remark\n"})
    with pytest.raises(InputError, match=r"no distance or dihedral restraint.*dipolar"):
        molecule(FASTA, {"rdc.tbl": couplings})


def test_a_list_of_another_kind_does_not_stop_a_joined_file(molecule):
    others = {
        "pre.tbl": "assign (resid 2 and name HN) (resid 9 and name HA) 25.3 2.1",
        "hbdb.tbl": "assign (don and resid 2 and name HN) (acc and resid 9 and name O)",
        "a.txt": "2 ILE H 2 ILE N 8.5 1.0 1.0 1",
        "a.cco": "2 ILE H 2 ILE HA 8.5 1.0",
        "plan.tbl": "group selection=(resid 2) weight=20 end",
    }
    text = "".join(f"# Restraints file 9: {name}\n{row}\n" for name, row in others.items())
    with pytest.warns(DataWarning, match=f"not used: .*{'.*'.join(others)}"):
        assert len(measured(molecule(FASTA, {"all.mr": JOINED + text}))) == 5


def test_only_a_remark_on_limits_makes_them_lower_ones_and_that_is_told(molecule):
    text = f"# lower mixing time\n{UPL}# lower limits\n{LOL}# NOEs\n3 LEU H 9 HIS H 3.5\n"
    with pytest.warns(DataWarning, match="lower ones from line 5, and as upper ones from line 8"):
        found = measured(molecule(FASTA, {"sunflower.txt": text}))
    assert [each.upper for each in found] == [5, 4, np.inf, np.inf, 3.5]
    with pytest.raises(InputError, match="a lower and an upper limit"):
        molecule(FASTA, {"a.upl": "2 ILE H 7 GLY H 1.8 4.5"})


def test_a_branch_of_a_selection_that_holds_nothing_is_told(molecule):
    table = "assign ((resid 2 and name HA) or (resid 3 and name HZ9)) (resid 9 and name H) 3 1 1"
    with pytest.warns(DataWarning, match="1 alternative.*no atom of residue 3"):
        assert named(molecule(FASTA, {"a.tbl": table})) == "ILE2:HA"


def test_a_residue_too_few_is_found_where_the_names_stop_fitting(molecule):
    atoms = {"F": ("HZ", "HE1"), "K": ("HZ1", "HG2"), "T": ("HG21", "OG1")}
    residues = "FKT" * 20
    rows = [
        f"assign (resid {k} and name {atom}) (resid 1 and name O) 9 9 9"
        for k, letter in enumerate(residues, 1)
        for atom in (*atoms[letter], "HA")
    ]
    with pytest.raises(InputError, match=r"stop fitting near A:...5[4-6]"):
        molecule(residues[:53] + residues[54:] + "G", {"a.tbl": "\n".join(rows)})


def test_lines_of_a_joined_file_are_its_own(molecule):
    text = JOINED + "  3 LEU  HZ  5 THR  H  2.0\n"
    with pytest.warns(
        DataWarning, match=f"all.mr, line {text.count(chr(10))}: A:LEU3 has no atom HZ"
    ):
        molecule(FASTA, {"all.mr": text})
    assert len(measured(molecule(FASTA, {"all.mr": text}, lists="a.upl"))) == 2


def test_nmr_star_has_chains_ions_bonds_and_the_numbers_of_the_pdb(molecule):
    members = ["1 1 $peptide A", "2 1 $peptide B", "3 2 $zinc C"]
    rows = [f"1 AND 1 2 {atom} . 102 2 7 O . 7 . 3" for atom in "HN"]
    bonds = ["'metal coordination' 1 9 NE2 . . 3 1 ZN . .", "hydrogen 1 2 N . . 2 7 O . ."]
    instance = molecule(None, {"x": nmr_star(rows, bonds=bonds, members=members)})
    (both,) = measured(instance)
    assert [leaf.pairs[0] for leaf in both.alternatives[0]] == [
        ("A:ILE102:H", "B:GLY7:O"),
        ("A:ILE102:N", "B:GLY7:O"),
    ]
    zinc = instance.edges[(instance.edges == instance.index("C:ZN1:ZN")).any(axis=1)]
    assert "A:HIS109:NE2" in {instance.labels[vertex] for vertex in zinc.flat}


def helix_rows(first, residues="MILFTNGPHVAK"):
    atoms = dict(
        zip(
            "MILFTNGPHVAK",
            ["HE#", "HG2#", "HD1#", "HZ", "HG1", "HD21", "HA1", "HD2", "HE1", "HG1#", "HB#", "HZ#"],
            strict=True,
        )
    )
    pairs = ((k, j) for k in range(len(residues)) for j in range(k + 1, min(k + 4, len(residues))))
    return "\n".join(
        f"assign (resid {first + k} and name {atoms[residues[k]]}) "
        f"(resid {first + j} and name {atoms[residues[j]]}) 4 2 2"
        for k, j in pairs
    )


@pytest.mark.parametrize("first", [2, -3, 168])
def test_another_numbering_is_refused_and_the_advice_works(molecule, first):
    files = {"a.tbl": helix_rows(first)}
    with pytest.raises(InputError, match=f"a.tbl, line .* of 30 .*--first-residue {first} "):
        molecule(FASTA, files)
    assert len(measured(molecule(FASTA, files, first_residue=first))) == 30


def test_another_sequence_is_refused(molecule):
    with pytest.raises(
        InputError, match=r"match no atom. The sequence is A:GLY1 to A:GLY12. Check"
    ):
        molecule("G" * 12, {"a.tbl": helix_rows(1)})
    with pytest.raises(InputError, match="XPLOR/CNS restraints come with no sequence"):
        molecule(None, {"a.tbl": XPLOR})


def residues(instance):
    return " ".join(dict.fromkeys(label.rpartition(":")[0] for label in instance.labels))


@pytest.mark.parametrize(
    ("sequence", "first", "meant"),
    [
        ("ga\nk*", None, "A:GLY1 A:ALA2 A:LYS3"),
        (">x|Chains B, C[auth D]|y\nGK", "B:1,D:7", "B:GLY1 B:LYS2 D:GLY7 D:LYS8"),
        (">first\nGK\n>second\nAK", None, "A:GLY1 A:LYS2 B:ALA3 B:LYS4"),
        (">A\nGT\n>B\nAC", {"B": 11}, "A:DG1 A:DT2 B:DA11 B:DC12"),
        (">A\n(ACE)K(NH2)", 0, "A:ACE0 A:LYS1 A:NH22"),
        (
            "# CYANA\nMET 1\nARG+\ncPRO 7 PL LL2 LP\nRGUA 20 URA\n",
            None,
            "A:MET1 A:ARG2 A:PRO7 B:G20 B:U21",
        ),
        ("ACE 1\nSEP\nTPO\nGLH\nNH2\n", None, "A:ACE1 A:SEP2 A:TPO3 A:GLU4 A:NH25"),
        ("GUA ADE URI PL LL2 LL2 LL2 LP GUA THY", None, "A:G1 A:A2 A:U3 B:DG9 B:DT10"),
        (">A protein that binds RNA\nGCU", None, "A:G1 A:C2 A:U3"),
        ("GLY ALA LYS", 0, "A:GLY0 A:ALA1 A:LYS2"),
    ],
)
def test_sequences(molecule, sequence, first, meant):
    assert residues(molecule(sequence, first_residue=first)) == meant


def test_the_restraints_tell_a_peptide_from_a_nucleic_acid(molecule):
    for atom, meant in (("HA", "A:ALA1 A:CYS2"), ("H1'", "A:A1 A:C2")):
        table = f"assign (resid 1 and name {atom}) (resid 2 and name {atom}) 4 1 1"
        assert residues(molecule("AC", {"a.tbl": table})) == meant


def test_segments_find_their_chains(molecule):
    table = "assign (segid TWO and resid 1 and name HZ) (segid ONE and resid 1 and name HB#) 4 1 1"
    (restraint,) = measured(molecule(">A\nAG\n>B\nFG", {"a.tbl": table}))
    assert restraint.pairs[0] == ("B:PHE1:HZ", "A:ALA1:HB1")


@pytest.mark.parametrize(
    ("sequence", "options", "message"),
    [
        (">A\nGA\nG-A", {}, "line 3: '-' is no residue"),
        (">A\nGKX", {}, "line 2: X is no amino acid"),
        (">A\n>B\nGK", {}, ">A has no residue"),
        ("GK(NOSUCH)", {}, "line 1: unknown residue 'NOSUCH'"),
        ("GK", {"first_residue": "one"}, "must be a number"),
        ("GK", {"first_residue": "B:3"}, "names chain B"),
        ("GK", {"links": "A:1:N"}, "takes two atoms"),
        ("GK", {"links": "A:1:N-A:3:C"}, "no residue 3"),
        ("GK", {"links": "A:1:N-A:2:OZ"}, "LYS2 has no atom OZ"),
        (">A\nALA ALA GLY", {}, "drop the title"),
        (">P1;x\nsome name\nGK*", {}, "PIR"),
        ("GpSK", {}, "small letters"),
        ("GCTU", {}, "both T and U"),
        ("ALA 1 GLY PL LL ION", {}, "name the metal"),
        ("GK", {"cis": "A:9"}, "no such residue"),
        ("GK", {"cis": 2, "trans": "A:LYS2"}, "in both"),
        ("GK", {"stereo": "yes"}, "stereo"),
        ("GK", {"dim": 2}, "dimension 3"),
        ("GK", {"cutoff": 2}, "only for PDB"),
    ],
)
def test_a_bad_sequence_or_option_is_refused(molecule, sequence, options, message):
    with pytest.raises(InputError, match=message):
        molecule(sequence, **options)


def test_restraints_are_no_table_and_a_table_is_no_restraints(tmp_path):
    (upl := tmp_path / "limits.txt").write_text(UPL)
    (table := tmp_path / "edges.csv").write_text("a,b,1\nb,c,2\n")
    with pytest.raises(InputError, match="these are NMR restraints"):
        dgcycle.read(upl, dim=3, columns="source,skip,skip,target,skip,skip,distance")
    with pytest.raises(InputError, match=r"--sequence .* is only for NMR restraints"):
        dgcycle.read(table, dim=3, sequence=upl)
    with pytest.raises(InputError, match=r"edges.csv: several files are one problem only if"):
        dgcycle.read([upl, table])


def test_the_command_takes_files_in_any_place_and_spares_them(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.upl.gz").write_bytes(gzip.compress(UPL.encode() + b"40 ALA H 2 ILE H 3.0\n"))
    (tmp_path / "b.tbl").write_text(XPLOR)
    (tmp_path / "s.pdb").write_text(FASTA)
    assert main(["solve", "a.upl.gz", "--sequence", "s.pdb", "b.tbl", "--seed", "0", "--json"]) == 0
    told = json.loads(capsys.readouterr().out)
    assert (told["restraints"]["distance"], told["restraints"]["dihedral"]) == (4, 1)
    assert told["read_as"]["rows_left_out"] == [
        {"reason": "a.upl.gz: the sequence has no residue 40", "count": 1, "rows": [4]}
    ]
    assert main(["solve", "b.tbl", "--sequence", "s.pdb", "--out", "s.pdb"]) == 2
    assert "would overwrite an input" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text", [XPLOR, UPL + ACO, STAR, JOINED], ids=["xplor", "cyana", "star", "mr"]
)
@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused(molecule, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at, size = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 6))
        text = (
            text[:at] + data.draw(st.text("(){}\"'#*!. \n-019eHOr", max_size=3)) + text[at + size :]
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            instance = molecule(FASTA, {"damaged": text})
        except InputError as error:
            instance, message = None, str(error)
    assert instance.n > 190 if instance else "damaged" in message or "data" in message


@pytest.mark.parametrize(
    ("name", "first", "count", "worst"),
    [("6pqe", 168, 1910, 0.03), ("copz", None, 1403, 0.1), ("2jr2", None, 1722, 0.02)],
)
def test_a_deposited_model_meets_the_restraints_as_we_read_them(
    real_data, name, first, count, worst
):
    folder = real_data / "nmr-programs" / name
    files = [path for path in folder.iterdir() if "reference" not in path.name]
    instance = dgcycle.read(files, first_residue=first)
    known = dgcycle.io.read_points(folder / "reference.pdb.gz")
    x = np.array([known.get(label, (99.0, 99.0, 99.0)) for label in instance.labels])
    result = dgcycle.Result(instance=instance, x=x, objective=0.0, tolerance=0.0)
    sizes = zip(instance.restraints, result.violations, strict=True)
    over = [size > (0.3 if hasattr(each, "pairs") else 10) for each, size in sizes if each.name]
    assert len(over) == count
    assert np.mean(over) < worst
