import gzip

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import dgcycle
from dgcycle import InputError, Instance, Result
from dgcycle.io import read_points
from dgcycle.io._output import check_writable

gemmi = pytest.importorskip("gemmi")

ATOMS = [  # name, alternate location, residue, chain, number and insertion code, position
    (" N", " ", "ALA", "A", "1 ", (0, 0, 0)),
    (" CA", "A", "ALA", "A", "1 ", (1.5, 0, 0)),
    (" CA", "B", "ALA", "A", "1 ", (1.6, 0.2, 0)),
    (" C", " ", "ALA", "A", "1 ", (2, 1.4, 0)),
    (" N", " ", "GLY", "A", "1A", (2, 2, 1.2)),
    (" N", " ", "SER", "B", "1 ", (30, 0, 0)),
    (" CA", " ", "SER", "B", "1 ", (31.5, 0, 0)),
    (" CB", " ", "SER", "B", "1 ", (32, 1, 1)),
    (" OG", " ", "SER", "B", "1 ", (31, 2, -1)),
    ("CA", " ", "CA", "A", "90 ", (-40, 0, 0)),
]
POINTS = np.array([atom[-1] for atom in ATOMS if atom[1] != "B"])
MODEL = "".join(
    f"{'HETATM' if residue == 'CA' else 'ATOM':6}{serial:5} {name:4}{place}{residue:>3} {chain}"
    f"{number:>5}   {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00          {name[:2]}\n"
    for serial, (name, place, residue, chain, number, (x, y, z)) in enumerate(ATOMS, 1)
)
PDB = f"MODEL        1\n{MODEL}ENDMDL\nMODEL        2\n{MODEL.replace('1.500', '1.900')}ENDMDL\n"


def result_at(instance, x):
    return Result(instance=instance, x=x, objective=0.0, tolerance=1e-4)


def atoms_in(path):
    structure = gemmi.read_structure(str(path))
    structure.remove_alternative_conformations()
    return [
        (a.chain.name, str(a.residue.seqid), a.residue.name, a.atom.name, a.atom.element.name)
        for a in structure[0].all()
    ]


@pytest.mark.parametrize("name", ["a.pdb", "a.PDB.gz", "a.cif", "a.cif.gz", "a.txt", "old.ent"])
def test_first_model_and_first_alternate_location(read, name):
    text = PDB
    if "cif" in name:
        text = gemmi.read_pdb_string(PDB).make_mmcif_document().as_string()
    if "old" in name:
        text = "".join(f"{line[:72]:72}1ABC{at:4}\n" for at, line in enumerate(PDB.splitlines()))
    instance = read(gzip.compress(text.encode()) if "gz" in name else text, name, dim=None)
    order = np.lexsort(instance.reference.T)
    assert np.array_equal(instance.reference[order], POINTS[np.lexsort(POINTS.T)])
    assert np.allclose(np.sort(instance.distances), np.sort([d for d in pdist(POINTS) if d <= 5]))
    assert instance.labels[:4] == ("A:ALA1:N", "A:ALA1:CA", "A:ALA1:C", "A:GLY1A:N")


def test_cutoff_and_dimension(read):
    assert read(PDB, "a.pdb", dim=3, cutoff=1.6).m == (pdist(POINTS) <= 1.6).sum()
    assert read(PDB, "a.pdb", dim=2).reference is None
    with pytest.raises(InputError, match="--cutoff"):
        read(PDB, "a.pdb", cutoff=0.1)


@pytest.mark.parametrize("name", ["out.pdb", "out.cif", "out.xyz", "out.csv"])
def test_each_component_is_written_with_the_inputs_handedness(saved, tmp_path, name):
    instance = dgcycle.read(saved(PDB, "in.pdb"))
    x = instance.reference + 7
    x[np.array(instance.attributes["chain"]) == "B"] *= [1, 1, -1]
    dgcycle.write(result_at(instance, x), tmp_path / name)
    assert np.allclose(list(read_points(tmp_path / name).values()), instance.reference, atol=1e-3)
    if name.endswith(("pdb", "cif")):
        assert atoms_in(tmp_path / name) == atoms_in(tmp_path / "in.pdb")


def test_anchors_keep_their_frame(saved, tmp_path):
    instance = dgcycle.read(saved(PDB, "in.pdb")).with_anchors({"A:ALA1:N": [7, 7, 7]})
    dgcycle.write(result_at(instance, instance.reference + 7), tmp_path / "out.pdb")
    assert read_points(tmp_path / "out.pdb")["A:ALA1:N"].tolist() == [7, 7, 7]


@pytest.mark.parametrize("name", ["out.pdb", "out.cif"])
def test_names_from_mdjeep_and_plain_points(read, tmp_path, name):
    instance = read("1 2 1 1 CA N ALA GLY\n", "a.nmr")
    dgcycle.write(result_at(instance, [[0, 0], [1, 0]]), tmp_path / name)
    assert atoms_in(tmp_path / name) == [("A", "1", "ALA", "CA", "C"), ("A", "2", "GLY", "N", "N")]
    plain = Instance.from_edges([("a", "b", 1)], dim=1)
    dgcycle.write(result_at(plain, [[0], [1]]), tmp_path / name)
    assert np.array_equal(list(read_points(tmp_path / name).values()), [[0, 0, 0], [1, 0, 0]])


def test_what_pdb_cannot_hold_is_refused(tmp_path):
    instance = Instance([[0, 1]], [2e4], dim=1)
    with pytest.raises(InputError, match=r"9999\.999"):
        dgcycle.write(result_at(instance, [[0], [2e4]]), tmp_path / "out.pdb")
    instance = Instance([[0, 1]], [1], dim=1, attributes={"chain": ["AAA", "B"]})
    with pytest.raises(InputError, match="too long"):
        dgcycle.write(result_at(instance, [[0], [1]]), tmp_path / "out.pdb")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pdb", MODEL[:200], "line 3: .*cut off"),
        ("a.pdb", MODEL.replace("1.400", "1.4o0"), "line 4: "),
        ("a.pdb", " " + MODEL, "line 1: .*first column"),
        ("a.pdb", "HEADER\nEND\n", "no atoms"),
        ("a.cif", "data_a\nloop_\n_atom_site.id\n_atom_site.Cartn_x\n1 2 3\n", "not valid mmCIF"),
        ("a.xyz", "3\n\nC 0 0 0\nC 1 0 0\n", "cut off"),
    ],
)
def test_damaged_structures(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(text, name)


@pytest.mark.parametrize("name", ["1crn.cif", "1l2y.pdb", "1ubq.pdb", "3o5r.pdb", "4jsv.pdb"])
def test_real_structures_keep_their_atoms(real_data, tmp_path, name):
    path = real_data / "structures" / name
    instance = dgcycle.read(path)
    for out in (tmp_path / "out.pdb", tmp_path / "out.cif"):
        dgcycle.write(result_at(instance, -instance.reference), out)
        assert atoms_in(out) == atoms_in(path)
        points = read_points(out)
        assert np.allclose([points[v] for v in instance.labels], instance.reference, atol=1e-3)


def test_pdb_refuses_a_shape_that_its_rounding_would_erase(tmp_path):
    result = dgcycle.solve(Instance.from_matrix([3e-9, 4e-9, 5e-9], dim=3), seed=0)
    with pytest.raises(InputError, match="three decimals"):
        dgcycle.write(result, tmp_path / "x.pdb")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("unit", "anchors"), [(1e6, {}), (1.0, {0: (5e5, 0, 0)})])
def test_pdb_refuses_huge_coordinates_before_solving(tmp_path, unit, anchors):
    instance = Instance.from_matrix(np.array([3, 4, 5]) * unit, dim=3, anchors=anchors)
    with pytest.raises(InputError, match="9999"):
        check_writable(tmp_path / "x.pdb", "result", instance)


def atom_line(name, residue, number, x, segment=""):
    return (
        f"HETATM    1  {name:3} {residue}  {number:4}    {x:8.3f}   0.000   0.000  1.00  0.00"
        f"      {segment:4} {name[0]}\n"
    )


@pytest.mark.parametrize(
    "text",
    [
        atom_line("N", "ALA", 1, 0, "PROA") + atom_line("N", "ALA", 1, 2, "PROB"),
        atom_line("N", "ALA", 1, 0) + "TER\n" + atom_line("O", "HOH", 1, 2),
        atom_line("O", "HOH", 1, 0) + "TER\n" + atom_line("O", "HOH", 1, 2),
    ],
    ids=["segments", "water after a chain", "waters"],
)
def test_repeated_numbers_are_no_alternate_locations(read, text):
    assert read(text, "a.pdb", dim=3).distances.tolist() == [2]


@pytest.mark.parametrize("column", ["id", "type_symbol", "label_alt_id", "Cartn_x", "Cartn_z"])
def test_a_column_that_an_mmcif_lacks_is_named(read, column):
    text = gemmi.read_pdb_string(PDB).make_mmcif_document().as_string()
    with pytest.raises(InputError, match=rf"lacks the column _atom_site\.{column}$"):
        read(text.replace(f"_atom_site.{column}\n", "_atom_site.other\n"), "a.cif")
