import io

import pytest

import dgcycle

pytest.importorskip("gemmi")

SEQUENCE = "chain_code sequence_code residue_name linking residue_variant cis_peptide"


def ends(count):
    names = ("chain_code", "sequence_code", "residue_name", "atom_name")
    return " ".join(f"{name}_{end}" for end in range(1, count + 1) for name in names)


def loop(category, tags, rows):
    lines = ["loop_", *(f"_{category}.{tag}" for tag in tags.split()), *rows, "stop_"]
    return lines if rows else []


def nef_text(sequence, distances=(), dihedrals=(), links=(), more=""):
    """A sequence is rows, or names. A restraint is its id, combination, atoms, weight, limits."""
    if isinstance(sequence, str):
        names = sequence.split()
        linkings = ["start", *["middle"] * (len(names) - 2), "end"]
        sequence = [f"A {k + 1} {name} {linkings[k]} . ." for k, name in enumerate(names)]
    lines = ["data_test", "save_nef_molecular_system", *loop("nef_sequence", SEQUENCE, sequence)]
    lines += [*loop("nef_covalent_links", ends(2), links), "save_"]
    for kind, count, rows in (("distance", 2, distances), ("dihedral", 4, dihedrals)):
        tags = f"restraint_id restraint_combination_id {ends(count)} weight lower_limit upper_limit"
        lines += [f"save_nef_{kind}_restraint_list_{kind}s", f"_nef_{kind}_restraint_list.note ."]
        lines += [*loop(f"nef_{kind}_restraint", tags, rows), "save_"]
    return "\n".join([*lines, more])


@pytest.fixture
def nef(tmp_path):
    """Writes a file, and returns its path."""

    def write(*parts, **named):
        path = tmp_path / "test.nef"
        path.write_text(nef_text(*parts, **named), encoding="utf-8")
        return path

    return write


@pytest.fixture
def molecule(tmp_path):
    """Reads a sequence, and files given by name and text. By default, one loose restraint."""

    def read(sequence, files=None, **options):
        files = files or {"any.tbl": "assign (resid 1) (resid 2) 50 50 50"}
        for name, text in files.items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        paths = [tmp_path / name for name in files]
        return dgcycle.read(paths, sequence=sequence and io.StringIO(sequence), **options)

    return read


@pytest.fixture
def protein(nef):
    return lambda *parts, **named: dgcycle.read(nef(*parts, **named))
