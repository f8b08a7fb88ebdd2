"""The block reader must give what the careful reader gives, errors included."""

import gzip
import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgcycle
from dgcycle import InputError
from dgcycle.io._tables import blocks
from dgcycle.io._text import table
from dgcycle.io._text.bulk import Scan
from dgcycle.io._text.labels import Numbering
from dgcycle.io._text.source import Source

HEADER = "source,target,distance\n"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_SMALLEST", 0)
    monkeypatch.setattr(blocks, "_HEAD", 10_000)
    monkeypatch.setattr(blocks, "_BLOCK", 3000)


def rows(form="{},{},{}\n"):
    random = np.random.default_rng(0)
    ends = (random.choice(400, 2, replace=False) for _ in range(900))
    return "".join(form.format(a, b, random.random() + 1) for a, b in ends)


def outcome(file):
    try:
        instance = dgcycle.read(file, dim=2)
    except InputError as error:
        return str(error)
    arrays = instance.edges, instance.lower, instance.upper, instance.weights
    return instance.labels, instance.name, instance._how_read, [array.tolist() for array in arrays]


def assert_agree(path):
    with path.open("rb") as file:  # an open file is never read in blocks
        assert outcome(path) == outcome(file)


PLAIN = {
    "integers": HEADER + rows(),
    "no header": "\ufeff" + rows("{} {}\t{}\r\n"),
    "text": "A title\n# and a remark\n" + HEADER + rows("Zürich à {}, sensor number {} ,{}\n"),
    "quoted": '"","from","to","d"\n' + rows('"1","a,{}","b""{}",{}\n'),
    "simply quoted": rows('"a{}", "{}","{}"\n'),
    "floats as labels": rows("{}.0,{}.0,{}\n"),
    "bounds": "source,target,lower,upper\n" + rows("{},{},{},\n") + rows("{},{},,{}\n"),
    "equal bounds": rows("{0} {1} {2} {2}\n"),
    "units": "source,target,distance_m,sigma_cm\n" + rows("{0},{1},{2},{2}\n"),
    "accents between spaces": rows("à{} Å{} {}\n"),
    "weights": "note\tj\ti\tdistance\tweight\n" + rows("ok\t{0}\t{1}\t{2}\t{2}\n"),
}


@pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
@pytest.mark.parametrize("kind", PLAIN)
def test_plain_files_are_read_in_blocks(saved, kind):
    for path in (saved(PLAIN[kind]), saved(gzip.compress(PLAIN[kind].encode()), "a.csv.gz")):
        assert blocks.read_in_blocks(Source(origin=path, dim=2)) is not None
        assert_agree(path)


@pytest.mark.parametrize(
    "oddity",
    [
        "007,+7,1\n",
        "a label that is longer than any before it,7,1\n",
        "x" * 300 + ",7,1\n",
        "\n,,\n# 1,2,3\n1,2,3 # why\n",
        "#1,#2,3\n",
        "1,#2,3\n",
        HEADER,
        '"two\nlines",2,3\n',
        '"open,2,3\n',
        '1,2,"3,5"\n',
        "1,2,3\r4,5,6\r",
        "Köln,2,3\n".encode("cp1252"),
        "1,2\n",
        "1,2,3,4\n",
        "1,,3\n",
        "1,2,\n",
        "1,2,x\n",
        "1,2,1_0\n",
        "\n\n1,2,-3\n",
        "1,1,3\n",
        "1,1,0\n",
        "%B,1,3\n",
        "1,#REF!,3\n",
        "1,2,3 cm\n2,3,4 m\n",
        "Total,-,3\n",
        "1,2,0x10\n",
        '1,"2"x,3\n',
        "1,\u00a02,3\u00a0\n",
    ],
)
@pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
def test_an_oddity_far_down_the_file(saved, oddity):
    oddity = oddity.encode() if isinstance(oddity, str) else oddity
    assert_agree(saved((HEADER + rows()).encode() + oddity + rows().encode()))


def test_a_fourth_column_that_stops_repeating_the_third(saved):
    assert "bound or a weight" in outcome(saved(PLAIN["equal bounds"] + "1 2 3 4\n"))


@given(st.lists(st.lists(st.text("ab", max_size=20), max_size=40), min_size=1, max_size=8))
def test_numbering_agrees_with_a_dictionary(parts):
    numbering = Numbering()
    numbers = np.concatenate([numbering.add(np.array(block, dtype=bytes)) for block in parts])
    distinct, places = numbering.distinct()
    cells = [cell.encode() for block in parts for cell in block]
    assert distinct == list(dict.fromkeys(cells))
    assert [distinct[place] for place in places[numbers]] == cells


def test_doubts_that_need_all_the_rows(saved):
    assert "--first-row" in outcome(saved("400 900 2\n" + rows("{} {} {}\n")))
    grouped = "".join(f"{at}\t{at + 1}\t1.{at + 100}\n" for at in range(899)) + "1\t7\t943\n"
    assert "--decimal" in outcome(saved(grouped))


def test_scanned_numbers_are_those_of_float():
    random = np.random.default_rng(0)
    sizes = (random.random(20_000) * 10.0 ** random.integers(-4, 10, 20_000)).tolist()
    cells = [form.format(size) for size in sizes for form in ("{}", "{:.3f}", "{:.18g}", "{:.0f}")]
    # Halfway between two floats, as nearly as 18 digits can be.
    cells += [f"{Decimal(size) + Decimal(math.ulp(size)) / 2:.18g}" for size in sizes]
    cells += ["0", "007", "5.", ".5", "-1.5", "+2", "1e3", " 4 ", "inf", "0.999999999999999999"]
    scan = Scan("\n".join(cells).encode(), ",", 1)
    assert scan.numbers(0).tolist() == list(map(float, cells))


@pytest.mark.parametrize("cell", [".", "1.2.3", "1:", "1/", "1.5é", "12345678x", "1 2", "1_0"])
def test_what_is_no_number_is_not_scanned(cell):
    with pytest.raises(ValueError, match=r"float|number"):
        Scan(cell.encode(), ",", 1).numbers(0)


@pytest.mark.parametrize("delimiter", [",", "\t", "  ", "; "])
@pytest.mark.parametrize("label", [None, "é{}", '"no. {}, left"'])
@pytest.mark.parametrize("oddity", ["", "gap", "triangle", "mark", "slip", "cut"])
def test_wide_rows_give_what_lists_of_cells_give(saved, monkeypatch, delimiter, label, oddity):
    cells = [[f"{abs(i - j) * 1.25:g}" for j in range(30)] for i in range(30)]
    cells = [row[: at + 1] for at, row in enumerate(cells)] if oddity == "triangle" else cells
    cells[-1][-3] = {"gap": "NA", "slip": "1.x"}.get(oddity, cells[-1][-3])
    cells[-1][-1:] = {"mark": ["x"], "cut": []}.get(oddity, ["0"])
    if label:
        names = [label.format(at) for at in range(30)]
        cells = [["to", *names], *([name, *row] for name, row in zip(names, cells, strict=True))]
    path = saved("\n".join(map(delimiter.join, cells)))
    expected = outcome(path)
    assert isinstance(expected, str) == (oddity in ("slip", "cut"))
    monkeypatch.setattr(table, "_WIDE", 20)
    monkeypatch.setattr(table, "TOP_ROWS", 15)
    assert outcome(path) == expected
