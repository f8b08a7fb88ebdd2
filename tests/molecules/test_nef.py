import gzip
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError
from dgcycle.restraints import AnyOf, Torsion

pytestmark = pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
FAULTS = Path(__file__).parent / "faults"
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
        "+HE2,-HD1",
        "a disulphide",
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
        ("distances", "9 . A 2 ILE H A 7 GLY H 1 6 5", "from 6 to 5"),
        ("distances", "9 . A 2 ILE H A 7 GLY H 1 . 5,5", "'5,5', which is not a number"),
        ("distances", "9 . A 2 ILE H A 7 GLY H 1 . .", "no limit"),
        ("distances", "9 . A 2 ILE H A 7 GLY H -1 . 5", "negative"),
        ("dihedrals", "9 . A 2 . N A 2 . CA A 2 . C A 2 . N 1 0 9", "four different atoms"),
        ("dihedrals", "9 . A 2 . N A 2 . CA A 2 . C A 3 . N 1 . 9", "both of its limits"),
        ("links", "A 2 ILE N A 6 ASN CG", "CG of ASN has no room"),
        ("sequence", "A 10 ZINC single . .", "unknown residue 'ZINC'"),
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


@pytest.mark.parametrize(
    ("ends", "cause"),
    [
        ("A 2 ILE HZ A 7 GLY H", "A:ILE2 has no atom HZ"),
        ("A 3 LEU HB1 A 7 GLY H", "A:LEU3 has no atom HB1"),
        ("A 8 PRO H A 7 GLY H", "A:PRO8 has no atom H"),
        ("A 7 GLY MA A 2 ILE H", "A:GLY7 has no atom MA"),
        ("B 2 ILE H A 7 GLY H", "the sequence has no residue 2 in chain B"),
        ("A 2 LEU H A 7 GLY H", "the sequence has A:ILE2 here, not LEU"),
        ("A 2 ILE H A 2 ILE H", "a distance from an atom to itself"),
        ("A 2 ILE . A 7 GLY H", "an atom is not assigned"),
    ],
)
def test_a_row_that_matches_no_atom_is_named_and_the_rest_go_on(nef, ends, cause):
    rows = ["# it's a comment", "'1 a' . A 2 ILE H\n A 7 GLY H 1 1.8 5", f"9 . {ends} 1 . 5"]
    path = nef(PEPTIDE, rows)
    line = path.read_text().split("\n").index(rows[-1]) + 1
    with pytest.warns(DataWarning, match=f"1 of 2 restraints.*test.nef, line {line}: {cause}$"):
        assert [each.name for each in measured(dgcycle.read(path))] == ["distances 1 a"]


def test_an_alternative_that_may_be_the_true_one_takes_its_restraint_with_it(protein):
    rows = [
        *(f"1 . A 2 ILE H {other} 1 . 3" for other in ("A 7 GLY H", "L 1 ATP H8")),
        *(f"2 . A 2 ILE H A 7 GLY {atom} 1 . 3" for atom in ("HA2", "HB2")),
    ]
    with pytest.warns(DataWarning, match="1 of 2 restraints and 1 alternative"):
        (kept,) = measured(protein(PEPTIDE, rows))
    assert kept.pairs == (("A:ILE2:H", "A:GLY7:HA2"),)


def bonded(instance, first, second):
    return [*sorted(map(instance.index, (first, second)))] in np.sort(instance.edges).tolist()


@pytest.mark.parametrize(
    ("name", "joined", "apart"),
    [
        ("nef-break-first", ["SER10 ALA11"], ["ALA1 SER10"]),
        ("nef-break-twice", ["ALA1 GLY2", "VAL20 ALA21"], ["GLY2 SER10", "SER10 VAL20"]),
    ],
)
def test_nothing_follows_a_break(name, joined, apart):
    instance = dgcycle.read(FAULTS / f"{name}.nef")
    for pair in joined + apart:
        first, second = pair.split()
        assert bonded(instance, f"A:{first}:C", f"A:{second}:N") == (pair in joined)


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("nef-parabolic", (3.8, 4.2)),
        ("nef-lower-bound-with-upper", (3.5, np.inf)),
        ("nef-upper-bound-with-lower", (0, 4.5)),
        ("nef-two-blocks", (0, 6)),
        ("nef-unassigned", (0, 6)),
    ],
)
def test_each_potential_uses_its_own_parameters_of_the_first_block(name, limits):
    (restraint,) = measured(dgcycle.read(FAULTS / f"{name}.nef"))
    assert (restraint.lower, restraint.upper) == pytest.approx(limits)


@pytest.mark.parametrize(
    ("first", "second", "same"), [("HDx%", "HDy%", 0), ("CDx", "HDy%", 0), ("CDx", "HDx%", 1)]
)
def test_x_and_y_of_one_residue_swap_together(protein, first, second, same):
    (restraint,) = measured(protein(PEPTIDE, [f"1 . A 3 LEU {first} A 3 LEU {second} 1 . 3"]))
    assert {a[9] == b[9] for a, b in restraint.pairs} == {same}
    assert {label[9] for label in restraint._labels()} == {"1", "2"}


def test_a_disulphide_that_is_one_combination_is_built():
    instance = dgcycle.read(FAULTS / "nef-ss-combination.nef")
    assert length(instance, "A:CYS2:SG", "A:CYS5:SG") == pytest.approx(2.03)
    assert "HG" not in atoms_of(instance, "A:CYS2")


@pytest.mark.parametrize(
    ("name", "tag"),
    [
        ("ARIA2_REJECT_run1", "note ."),
        ("second", "aria_use_for_calculation false"),
        ("second", "restraint_origin 'not used'"),
    ],
)
def test_a_list_that_is_marked_as_not_used_is_left_out_unless_it_is_chosen(nef, name, tag):
    text = nef(PEPTIDE, ["1 . A 2 ILE H A 9 HIS H 1 . 3"]).read_text()
    other = text[text.index("save_nef_distance") : text.index("save_nef_dihedral")]
    other = other.replace("list_distances", f"list_{name}").replace("note .", tag)
    path = nef(PEPTIDE, ["1 . A 2 ILE H A 7 GLY H 1 . 5"], more=other)

    def names(**options):
        return [each.name for each in measured(dgcycle.read(path, **options))]

    with pytest.warns(DataWarning, match=f"left out the lists {name} .1 restraint., which their"):
        assert names() == ["distances 1"]
    assert names(lists=name) == [f"{name} 1"]
    assert names(lists=f"dist*,nef_distance_restraint_list_{name}") == ["distances 1", f"{name} 1"]
    with pytest.raises(InputError, match=f"no list is called 'noe': there are distances, {name}"):
        names(lists=["noe"])


def test_damaged_files_are_refused(nef):
    path = nef(PEPTIDE, ["1 . A 2 ILE H A 7 GLY H 1 1.8"])
    with pytest.raises(InputError, match=r"line \d+: not valid NEF"):
        dgcycle.read(path)
    with pytest.raises(InputError, match="no sequence"):
        dgcycle.read(nef([]))
    with pytest.raises(InputError, match="dimension 3"):
        dgcycle.read(nef(PEPTIDE), dim=2)
