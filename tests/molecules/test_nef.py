import gzip

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError
from dgcycle.restraints import AnyOf, Torsion

pytestmark = pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
PEPTIDE = "MET ILE LEU PHE THR ASN GLY PRO HIS"


def measured(instance):
    return [each for each in instance.restraints if each.name]


def atoms_of(instance, residue):
    return {label.split(":")[2] for label in instance.labels if label.startswith(f"{residue}:")}


def length(instance, *labels):
    (row,) = np.flatnonzero(np.isin(instance.edges, list(map(instance.index, labels))).all(axis=1))
    return instance.distances[row]


def omega(instance, *alphas):
    torsions = (each for each in instance.restraints if isinstance(each, Torsion))
    (found,) = (each for each in torsions if (each.vertices[0], each.vertices[3]) == alphas)
    return (found.lower + found.upper) / 2


@pytest.mark.parametrize(
    ("named", "meant"),
    [
        ("1 MET H", "H1 H2 H3"),
        ("1 MET H%", "H1 H2 H3"),
        ("2 ILE HG2%", "HG21 HG22 HG23"),
        ("2 ILE HG1x", "HG12 HG13"),
        ("2 ILE HB%", "HB"),
        ("3 LEU HBy", "HB2 HB3"),
        ("3 LEU HB2", "HB2"),
        ("3 LEU HDx%", "HD11 HD12 HD13 HD21 HD22 HD23"),
        ("3 LEU CDx", "CD1 CD2"),
        ("4 PHE HD*", "HD1 HD2"),
        ("6 . HD2y", "HD21 HD22"),
        ("3 LEU MDx", "MD1 MD2"),
    ],
)
def test_what_a_name_stands_for(protein, named, meant):
    (restraint,) = measured(protein(PEPTIDE, [f"1 . A {named} A 7 GLY H 1 1.8 5"]))
    assert [first.split(":")[2] for first, _ in restraint.pairs] == meant.split()


def test_rows_are_summed_combined_or_turned_off(protein):
    rows = [
        "1 . A 2 ILE H A 7 GLY H 1 1.8 5",
        "2 . A 2 ILE HA A 7 GLY H 3 . 4",
        "1 . A 7 GLY H A 2 ILE H 1 1.8 5",
        "1 . A 3 LEU H A 7 GLY H 1 1.8 5",
        "1 . A 4 PHE H A 7 GLY H 0 1.8 5",
        "3 . A 2 ILE H A 5 THR H 1 . 3",
        "3 . A 2 ILE H A 6 ASN H 1 . 4",
        *(f"4 {k} A 2 ILE {atom} A {k} . O 1 . 3" for k in (5, 6) for atom in "HN"),
    ]
    chi = "1 . A 3 LEU CA A 3 LEU CB A 3 LEU CG A 3 LEU CDx 1 150 -150"
    instance = protein(PEPTIDE, rows, [chi])
    summed, heavy, either, bonds, angle = measured(instance)
    assert (summed.name, len(summed.pairs), summed.lower, summed.upper) == (
        "distances 1",
        2,
        1.8,
        5,
    )
    assert (heavy.weight / summed.weight, heavy.lower) == (3, 0)
    assert [[leaf.upper for leaf in option] for option in either.alternatives] == [[3], [4]]
    assert [len(option) for option in bonds.alternatives] == [2, 2]
    assert isinstance(angle, AnyOf)
    assert [option[0].vertices[3] for option in angle.alternatives] == ["A:LEU3:CD1", "A:LEU3:CD2"]
    assert "1 row of weight 0" in str(instance._how_read)


def test_variants_ends_links_and_chains(protein):
    sequence = [
        "A -1 TNSR dummy . .",
        "A 1 PRO start . .",
        "A 2 HIS middle -HD1,+HE2 .",
        "A 2B CYS middle -HG true",
        "A 3 ASP end +HD2,+HXT .",
        "B 1 CYS single -H3 .",
        "C 1 GLY cyclic . .",
        "C 2 ALA middle . .",
        "C 3 LYS cyclic -HZ3 .",
        "D 1 ALA . . .",
        "D 2 ALA break . .",
        "D 9 ALA middle . .",
    ]
    with pytest.warns(DataWarning, match="no upper limit"):
        instance = protein(sequence, links=["A 2B CYS SG B 1 CYS SG"])
    for residue, present, absent in [
        ("A:PRO1", "H2 H3", "H H1"),
        ("A:HIS2", "HE2", "HD1"),
        ("A:CYS2B", "SG", "HG"),
        ("A:ASP3", "HD2 OXT HXT", ""),
        ("B:CYS1", "H1 H2 OXT", "H H3 HG"),
        ("C:LYS3", "HZ2", "HZ3 OXT"),
        ("D:ALA1", "H", "H1"),
    ]:
        assert atoms_of(instance, residue) >= set(present.split())
        assert atoms_of(instance, residue).isdisjoint(absent.split())
    assert length(instance, "A:CYS2B:SG", "B:CYS1:SG") == pytest.approx(2.03)
    assert omega(instance, "A:HIS2:CA", "A:CYS2B:CA") == 0
    assert omega(instance, "C:LYS3:CA", "C:GLY1:CA") == 180
    assert omega(instance, "D:ALA1:CA", "D:ALA2:CA") == 180
    assert not any({"D:ALA2:C", "D:ALA9:N"} <= set(r._labels()) for r in instance.restraints[:-1])


@pytest.mark.parametrize(
    ("stated", "delta", "angle"), [(".", 5, 0), ("false", 5, 180), (".", 2.8, 180)]
)
def test_noes_decide_a_proline_bond_that_the_file_leaves_open(protein, stated, delta, angle):
    rows = ["1 . A 1 ALA HA A 2 PRO HA 1 . 3.5", f"2 . A 2 PRO HD% A 1 ALA HA 1 . {delta}"]
    instance = protein(["A 1 ALA start . .", f"A 2 PRO end . {stated}"], rows)
    assert omega(instance, "A:ALA1:CA", "A:PRO2:CA") == angle
    assert ("built cis" in str(instance._how_read)) == (angle == 0)


def test_what_restraints_imply_is_built_and_told(protein):
    rows = ["1 . A 1 CYS SG A 3 CYS SG 1 2 2.1", "2 . A 2 HIS HE2 A 3 CYS H 1 . 5"]
    with pytest.warns(DataWarning) as told:
        instance = protein("CYS HIS CYS", rows)
    assert [str(each.message).split("built as ")[1] for each in told] == [
        "a disulphide",
        "+HE2,-HD1",
    ]
    assert "HG" not in atoms_of(instance, "A:CYS1")


def test_other_lists_are_named_and_any_file_name_will_do(nef):
    more = "".join(
        f"save_{name}\nloop_\n_{category}.a\n_{category}.b\n@1 'x y'\n@2 5µs\nstop_\nsave_\n"
        for name, category in [
            ("nef_rdc_restraint_list_gel", "nef_rdc_restraint"),
            ("nef_chemical_shift_list_1", "nef_chemical_shift"),
            ("nef_nmr_spectrum_noesy", "nef_peak"),
            ("nef_peak_restraint_links", "nef_peak_restraint_link"),
        ]
    )
    path = nef(PEPTIDE, ["1 . A 2 ILE H A 7 GLY H 1 1.8 5"], more=more)
    packed = path.with_name("data.str.gz")
    packed.write_bytes(gzip.compress(path.read_text().replace("\n", "\r\n").encode("utf-16")))
    lists = r"not used: nef_rdc_restraint_list_gel \(2 rows\), 1 chemical shift list, 1 peak list$"
    with pytest.warns(DataWarning, match=lists):
        assert len(measured(dgcycle.read(packed))) == 1


@pytest.mark.parametrize(
    ("part", "row", "message"),
    [
        ("distances", "9 . A 2 ILE HZ A 7 GLY H 1 . 5", "A:ILE2 has no atom HZ"),
        ("distances", "9 . A 3 LEU HB1 A 7 GLY H 1 . 5", "no atom HB1"),
        ("distances", "9 . A 8 PRO H A 7 GLY H 1 . 5", "no atom H"),
        ("distances", "9 . A 7 GLY MA A 2 ILE H 1 . 5", "no atom MA"),
        ("distances", "9 . B 2 ILE H A 7 GLY H 1 . 5", "residue 2 in chain B"),
        ("distances", "9 . A 2 LEU H A 7 GLY H 1 . 5", "has A:ILE2 here, not LEU"),
        ("distances", "9 . A 2 ILE H A 2 ILE H 1 . 5", "to itself"),
        ("distances", "9 . A 2 ILE H A 7 GLY H 1 6 5", "from 6 to 5"),
        ("distances", "9 . A 2 ILE H A 7 GLY H 1 . 5,5", "'5,5', which is not a number"),
        ("distances", "9 . A 2 ILE H A 7 GLY H 1 . .", "no limit"),
        ("distances", "9 . A 2 ILE H A 7 GLY H -1 . 5", "negative"),
        ("distances", "9 . A 2 ILE . A 7 GLY H 1 . 5", "atom_name_1 is missing"),
        ("dihedrals", "9 . A 2 . N A 2 . CA A 2 . C A 2 . N 1 0 9", "four different atoms"),
        ("dihedrals", "9 . A 2 . N A 2 . CA A 2 . C A 3 . N 1 . 9", "both of its limits"),
        ("links", "A 2 ILE N A 6 ASN CG", "only disulphides and peptide bonds"),
        ("sequence", "A 10 ZN single . .", "unknown residue 'ZN'"),
        ("sequence", "A 9 ALA single . .", "same code"),
        ("sequence", "A x1 ALA single . .", "must be a number"),
        ("sequence", "A 10 THR single -OG1 .", "not OG1"),
        ("sequence", "A 10 ALA cyclic . .", "no later residue"),
        ("sequence", "A 10 ALA single . yes", "true or false"),
    ],
)
def test_a_fault_is_told_with_its_line(nef, part, row, message):
    parts = {
        "sequence": [f"A {k} {name} . . ." for k, name in enumerate(PEPTIDE.split(), 1)],
        "distances": ["# it's a comment", "'1 a' . A 2 ILE H\n A 7 GLY H 1 1.8 5 # so is this"],
    }
    path = nef(**parts | {part: [*parts.get(part, []), row]})
    line = path.read_text().split("\n").index(row) + 1
    with pytest.raises(InputError, match=f"test.nef, line {line}: .*{message}"):
        dgcycle.read(path)


def test_damaged_files_are_refused(nef):
    path = nef(PEPTIDE, ["1 . A 2 ILE H A 7 GLY H 1 1.8"])
    with pytest.raises(InputError, match=r"line \d+: not valid NEF"):
        dgcycle.read(path)
    with pytest.raises(InputError, match="no sequence"):
        dgcycle.read(nef([]))
    with pytest.raises(InputError, match="dimension 3"):
        dgcycle.read(nef(PEPTIDE), dim=2)
