import gzip
import io
from math import inf

import pytest

import dgcycle
from dgcycle import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")

ROWS = "a,b,3.5\nb,c,4.25\na,c,5\n"
CLEAN = "source,target,distance\n" + ROWS
TRIANGLE = {("a", "b"): 3.5, ("b", "c"): 4.25, ("a", "c"): 5.0}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SPELLINGS = {
    "clean": CLEAN,
    "no header": ROWS,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and tabs": "a b\t3.5\nb\tc 4.25\n  a  c  5",
    "spaces, decimal commas": "a b 3,5\nb c 4,25\na c 5\n",
    "comma and space": CLEAN.replace(",", ", "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "european": EUROPEAN,
    "european, no header": EUROPEAN.partition("\n")[2],
    "declared separator": "sep=;\r\n" + EUROPEAN,
    "quoted": '"source","target","distance"\n"a","b","3,5"\n"b", "c" ,"4,25"\na,c,5',
    "upper case": "SOURCE,Target,DISTANCE\n" + ROWS,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "comments": "# by me, today\n" + CLEAN.replace("4.25", "4.25 # checked") + "% a,d,1\n#a,d,2\n",
    "commented header": "# distance source target\n3.5 a b\n4.25 b c\n5 a c\n",
    "title": "Survey of 2024,,\nVersion,2,\nRun,B,7\n\n" + CLEAN,
    "title like a header": "Distances, from, to\n" + CLEAN,
    "title, no header": "Ranges in the hall\n" + ROWS,
    "title with a number": "Ranges of 12 May in the hall\n" + ROWS.replace(",", " "),
    "units row": "source,target,distance\n,,m\n" + ROWS,
    "margin": "".join(f",,{line},\n" for line in CLEAN.split()),
    "extra columns": 'id,to,note,from,Range (m)\n1,b,,a,3.5\n2,c,"x,\ny",b,4.25\n3,c,9,a,5\n',
    "notes, no header": "a,b,3.5,ok\nb,c,4.25,\na,c,5,windy\n",
    "pandas index": ",source,target,distance\n0,a,b,3.5\n1,b,c,4.25\n2,a,c,5\n",
    "R row names": '"from" "to" "dist"\n"1" "a" "b" 3.5\n"2" "b" "c" 4.25\n"3" "a" "c" 5\n',
    "joined logs": "source,target,distance\na,b,3.5\n\ufeff" + CLEAN.replace("a,b,3.5\n", ""),
    "equal bounds": "a b 3.5 3.5\nb c 4.25 4.25\na c 5 5\n",
    "exponents": "a b 0.35D+01\nb c 425E-2\na c +5.\n",
    "unit apart": "from to distance (m)\n" + ROWS.replace(",", " "),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_as_people_save_it_gives_the_clean_result(read, pairs, spelling):
    instance = read(SPELLINGS[spelling])
    assert pairs(instance) == TRIANGLE
    assert instance.labels == ("a", "b", "c")


@pytest.mark.parametrize(
    "header",
    [
        "node_a,node_b,range_m",
        "i,j,d",
        "a,b,d",
        "u,v,weight",
        "Node 1,Node 2,Distance [km]",
        "from_id,to_id,length",
        "anchorId,tagId,dist",
        "p1,p2,distance",
        "atom_i,atom_j,d_ij",
        "shop,depot,distance",
    ],
)
def test_usual_column_names(read, pairs, header):
    assert pairs(read(f"{header}\n{ROWS}")) == TRIANGLE


def test_unknown_names_are_read_in_order_with_a_warning(read, pairs):
    with pytest.warns(DataWarning, match="von, nach, Abstand as source"):
        assert pairs(read("von,nach,Abstand\n" + ROWS)) == TRIANGLE


@pytest.mark.parametrize(
    "columns",
    [
        "source=P,target=q,distance=tof",
        {"source": "p", "target": "q", "distance": "tof"},
        "skip,distance,source,target",
        [None, "distance", "source", "target"],
        ["p", "q", "tof"],
    ],
)
def test_columns_by_name_or_position(read, pairs, columns):
    text = "range,tof,p,q\n9,3.5,a,b\n9,4.25,b,c\n9,5,a,c\n"
    assert pairs(read(text, columns=columns)) == TRIANGLE


def test_one_named_column_settles_a_rivalry(read, pairs):
    text = "from,to,range,dist\na,b,1,2\n"
    with pytest.raises(InputError, match="both 'range' and 'dist'"):
        read(text)
    assert pairs(read(text, columns="distance=dist")) == {("a", "b"): 2}


def test_bounds_weights_and_sigmas(read, pairs):
    instance = read("source,target,upper,lower,sigma\na,b,4,3,0.5\nb,c,2,,1\na,c,NA,1,2\n")
    assert pairs(instance) == {("a", "b"): (3, 4), ("b", "c"): (0, 2), ("a", "c"): (1, inf)}
    assert instance.weights.tolist() == [4, 1, 0.25]
    assert read("source,target,distance,weight\na,b,1,7\n").weights.tolist() == [7]


def test_rows_may_give_a_distance_or_bounds(read, pairs):
    instance = read("source,target,distance,lower,upper\na,b,3,,\nb,c,,1,2\n")
    assert pairs(instance) == {("a", "b"): 3, ("b", "c"): (1, 2)}


def test_a_fourth_column_needs_a_name(read, pairs):
    text = "1 2 3.0 4.0\n2 3 1.0 2.0\n"
    with pytest.raises(InputError, match=r"bound or a weight.*--columns.*columns="):
        read(text)
    assert pairs(read(text, columns="source,target,lower,upper"))[1, 2] == (3, 4)
    assert read(text, columns="source,target,distance,weight").weights.tolist() == [4, 2]


def test_a_zero_means_that_points_coincide(read, pairs):
    assert pairs(read("a,b,0\nb,c,1\n")) == {("a", "b"): 0, ("b", "c"): 1}


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("10,2,1\n2,-3,1\n", (-3, 2, 10)),
        ("007,7,1\n7,NA,1\nNA,nan,1\n", ("007", 7, "NA", "nan")),
        ("1.000e+00 1.200e+01 2.5\n1.200e+01 0.000e+00 2.5\n", (0, 1, 12)),
        ("source,target,distance\n1.1,1.10,1\n", ("1.1", "1.10")),
        ('"Zürich, HB","São Paulo",1\n', ("Zürich, HB", "São Paulo")),
        ('"New York" Zu\u0308rich 1\nZürich "New\u00a0York" 1\n', ("New York", "Zürich")),
        ("New York,Los Angeles,3.5\nLos Angeles,Room 3,2\n", ("New York", "Los Angeles", "Room 3")),
        ("#1,#2,1\n#2,#3,1\n# a remark\n", ("#1", "#2", "#3")),
        ("'s-Hertogenbosch,6\" pipe,1\n", ("'s-Hertogenbosch", '6" pipe')),
    ],
)
def test_labels(read, text, labels):
    assert read(text).labels == labels


def test_labels_that_differ_only_in_case_are_pointed_out(read):
    with pytest.warns(DataWarning, match="'Rome' and 'rome'"):
        assert read("Rome,Oslo,1\nrome,Bern,2\n").n == 4


def test_code_pages(read):
    with pytest.warns(DataWarning, match="--encoding"):
        joined = read("Köln,Genève,1\n".encode("cp1252") + "Köln,Łódź,2\n".encode())
    assert joined.labels == ("Köln", "Genève", "Łódź")
    assert read("Łódź,Brno,1\n".encode("cp1250"), encoding="cp1250").labels[0] == "Łódź"


@pytest.mark.parametrize(
    ("text", "distances"),
    [
        ("a;b;159,253\nb;c;158,100\n", [159.253, 158.1]),
        ("a;b;159.253\nb;c;158.100\n", [159.253, 158.1]),
        ("a;b;1.234,5\nb;c;2.000\n", [1234.5, 2000]),
        ("a;b;1 234,5\nb;c;2\n", [1234.5, 2]),
        ('a,b,"1,234.5"\nb,c,2\n', [1234.5, 2]),
        ("a b 1,5 1,5\nb c 2,5 2,5\n", [1.5, 2.5]),
    ],
)
def test_decimal_marks(read, text, distances):
    assert read(text).distances.tolist() == distances


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ('a,b,"3,313"\nb,c,817\n', 3313, 3.313),
        ("a\tb\t3,313\n", 3313, 3.313),
        ("a;b;3.313\nb;c;817\n", 3.313, 3313),
    ],
)
def test_a_doubtful_mark_is_not_guessed(read, text, as_point, as_comma):
    with pytest.raises(InputError, match=r"line 1: .*--decimal.*decimal="):
        read(text)
    assert read(text, decimal=".").distances[0] == as_point
    assert read(text, decimal=",").distances[0] == as_comma


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("# nothing\n\n", "empty"),
        ("source,target,distance\n", "empty"),
        (CLEAN + "c,d\n", "line 5: .*cut off"),
        ("a,b\n" + ROWS, "line 1: .*cut off"),
        ("1 2\n3 4 5.5\n4 5 1\n", "line 1: .*cut off"),
        ("source,target,lower,upper\na,b,1,2\nb,c,1", "line 3: .*cut off"),
        ("a,b,c,d\n1,2,3,4\n2,3,4,5\n", "fourth column"),
        ("c,a,1\n" + CLEAN, "line 1: .*above the header"),
        (CLEAN + "c,d,3,5\n", "line 5: .*4 values"),
        ("a,b,3.x\nb,c,1\n", "line 1: '3.x' is not a number"),
        (CLEAN + "c,d,1_0\n", "line 5: '1_0' is not a number"),
        (CLEAN + "c,d,1.2.3\n", "line 5: '1.2.3' is not a number"),
        ("# x\n\n" + CLEAN + "\nc,d,-1\n", "line 8: .*negative.*--loss"),
        (CLEAN + "c,d,nan\n", "line 5: .*NaN"),
        (CLEAN + "c,d,inf\n", "line 5: .*infinite"),
        (CLEAN + "c,c,1\n", "line 5: self-loop"),
        (CLEAN + "c,,1\n", "line 5: .*label is empty"),
        (CLEAN + '"c,d,1\nd,e,1\n', "line 5: .*never closed"),
        ("source,target,lower,upper\na,b,2,1\n", "line 2: .*above the upper"),
        ("source,target,distance,weight\na,b,2,0\n", "line 2: .*weight"),
        ("source,target,distance_m,sigma_ns\na,b,2,1\n", "different units"),
        ("label,x,y\n1,0,0\n2,3,4\n5,1,1\n7,2,2\n", "coordinates"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
    ],
)
def test_bad_input_names_the_cause_and_the_line(read, text, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": None}, "--dim.*dim="),
        ({"dim": 0}, "dimension"),
        ({"format": "doc"}, "unknown format"),
        ({"zeros": "no"}, "unknown zeros"),
        ({"zeros": "missing"}, "coincide"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"decimal": ";"}, "unknown decimal"),
        ({"cutoff": 5}, "--cutoff"),
        ({"sheet": "A"}, "--sheet"),
        ({"columns": "source,target"}, "must include"),
        ({"columns": "source,target,colour"}, "unknown column role"),
        ({"columns": "distance=tof"}, "no header has the columns 'tof'"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: no such file"):
        dgcycle.read(tmp_path / "gone.csv")
    with pytest.raises(InputError, match=r"folder|cannot be read"):
        dgcycle.read(tmp_path)


def test_impossible_readings_can_be_dropped(read, pairs):
    with pytest.warns(DataWarning, match="dropped 2"):
        assert pairs(read(CLEAN + "a,b,-1\nb,c,\n", drop_impossible=True)) == TRIANGLE


def test_open_files(pairs):
    for file in (io.StringIO(CLEAN), io.BytesIO(CLEAN.encode("utf-16"))):
        assert pairs(dgcycle.read(file, dim=2)) == TRIANGLE


def test_a_mistyped_first_distance_is_not_taken_for_a_matrix_header(read):
    with pytest.raises(InputError, match="line 1: 'abc' is not a number"):
        read("1,2,abc\n2,3,4\n1,3,5\n3,4,1\n")
