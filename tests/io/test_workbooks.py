import pytest

import dgcycle
from dgcycle import InputError

openpyxl = pytest.importorskip("openpyxl")

EDGES = [
    ["Survey"],
    [],
    [None, "From", "To", "Range"],
    [None, "007", 1, 1.234],
    [None, 1, 2, "817"],
]
MATRIX = [[None, "a", "b", "c"], ["a", 0, 3, None], ["b", 3, 0, 5], ["c", None, 5, 0]]


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.active.append(["Notes about the data"])
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.XLSX")
        return tmp_path / "book.XLSX"

    return save


def test_the_only_sheet_with_numbers_is_read(workbook, pairs):
    assert pairs(dgcycle.read(workbook(ranges=EDGES), dim=2)) == {("007", 1): 1.234, (1, 2): 817}


def test_several_sheets_need_a_choice(workbook, pairs):
    path = workbook(ranges=EDGES, grid=MATRIX)
    with pytest.raises(InputError, match=r"--sheet.*sheet="):
        dgcycle.read(path, dim=2)
    for sheet in ("Grid", 3, "3"):
        assert pairs(dgcycle.read(path, dim=2, sheet=sheet)) == {("a", "b"): 3, ("b", "c"): 5}
    with pytest.raises(InputError, match="no sheet 'other'"):
        dgcycle.read(path, dim=2, sheet="other")


def test_a_formula_without_a_value_is_not_a_gap(workbook):
    path = workbook(grid=[*MATRIX[:3], ["c", "=2+2", 5, 0]])
    with pytest.raises(InputError, match=r"sheet 'grid', row 4: '=2\+2' is not a number"):
        dgcycle.read(path, dim=2)


def test_damaged_and_old_workbooks(workbook, read):
    with pytest.raises(InputError, match="not a readable"):
        read(workbook(ranges=EDGES).read_bytes()[:500], "cut.xlsx")
    with pytest.raises(InputError, match="old or encrypted"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100), "old.xls")
