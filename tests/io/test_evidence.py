"""Doubts, warnings, units, and the record of how a table was read."""

import ast
import re

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError, Instance
from dgcycle.io import read_points

pytestmark = pytest.mark.filterwarnings("error")

PATH = {("a", "b"): 3.5, ("b", "c"): 4.25}


def suggested(message):
    """Each option in a message, as a keyword."""
    found = re.findall(r"in Python, (\w+)=('.*?')\)", str(message))
    return [{name: ast.literal_eval(value)} for name, value in found]


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("from,to,anchor,tag,range\na,b,p,q,3.5\nb,c,p,r,4.25\n", "could name the ends"),
        ("from,to,distance,distance\na,b,3.5,1\nb,c,4.25,2\n", "could be the distance"),
        ("from,to,Range (m),Range (ft)\na,b,3.5,11\nb,c,4.25,14\n", "could be the distance"),
        ("from,to,mean,median\na,b,3.5,3\nb,c,4.25,4\n", "could be the distance"),
        ("from,to,cost,weight\na,b,3.5,1\nb,c,4.25,2\n", "no column is named as the distance"),
        ("from,to,tof,max_range\na,b,3.5,99\nb,c,4.25,99\n", "no column is named as the distance"),
        ("from,to,d,w,sd\na,b,3.5,1,1\nb,c,4.25,2,1\n", "both weights and standard deviations"),
        ("from,to,p,q\na,b,3.5,1\nb,c,4.25,2\n", "fourth column"),
        ("from,to,distance\nx,a,b,3.5\ny,b,c,4.25\n", "4 values, but the header has 3"),
        ("10:01 a b 3.5\n10:02 b c 4.25\n", "which columns name the two ends"),
        ("0.5,a,b,3.5\n1.5,b,c,4.25\n", "two labels"),
        ("from,to,slope,level\na,b,3.6,3.5\nb,c,4.3,4.25\n", "fourth column"),
        ("start,end,anchor,tag,range\n0,5,a,b,3.5\n7,9,b,c,4.25\n", "could name the ends"),
        ("from to distance\n0 a b 3.5\n1 b c 4.25\n", "4 values, but the header has 3"),
        ("a - b 3.5\nb - c 4.25\n", "which columns name the two ends"),
        ("3 2\na b 3.5\nb c 4.25\n", "sizes"),
    ],
)
@pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")
def test_every_answer_to_a_question_works(read, pairs, text, doubt):
    with pytest.raises(InputError, match=doubt) as error:
        read(text)
    assert PATH in [pairs(read(text, **option)) for option in suggested(error.value)]


@pytest.mark.parametrize(
    "text",
    [
        "time,peer,dist\n10:01,a,3.5\n10:02,b,4.5\n",
        "start,end,range\n2024-05-01,2024-05-02,3.5\n2024-05-02,2024-05-03,4.5\n",
        "t,anchor,range\n0,A,3.5\n0,B,3.5\n1,A,3.7\n",
        "elapsed_ms,anchor,range\n100,A,3.5\n200,B,3.5\n",
        "1714557600,A,3.5\n1714557601,B,3.5\n",
    ],
)
def test_times_become_labels_only_on_request(read, text):
    with pytest.raises(InputError, match="times, which would become labels") as error:
        read(text)
    assert read(text, **suggested(error.value)[0]).m > 1


@pytest.mark.parametrize(
    "text",
    [
        "from_name,to_name,from_id,to_id,d\na,b,1,2,3.5\nb,c,2,3,4.25\n",
        "from,to,distance,from_x,to_x\na,b,3.5,0,3\nb,c,4.25,3,6\n",
        "Source,Target,Type,Id,Weight\na,b,Undirected,0,3.5\nb,c,Undirected,1,4.25\n",
        "src dst range note\na b 3.5 all is well\nb c 4.25 ok\n",
        "from to distance\na b 3.5 m\nb c 4.25 m\n",
        "a,b,3.5 ns\nb,c,4.25ns\n",
        "from,to,d\na,a,0\na,b,3.5\na,c,NA\nb,a,3.5\nb,c,4.25\nc,b,4.25\n",
        "0,1,2\na,b,3.5\nb,c,4.25\n",
        ",a,b,c\na,x,3.5,-\nb,3.5,x,4.25\nc,-,4.25,x\n",
        ",A.,B.,C.\na,0,3.5,inf\nb,3.5,0,4.25\nc,inf,4.25,0\n",
    ],
)
def test_evidence_that_needs_no_question(read, pairs, text):
    instance = read(text)
    assert (pairs(instance), instance.readings) == (PATH, 2)


def test_marks_on_a_bare_diagonal(read, pairs):
    assert pairs(read("x,3.5,4\n3.5,x,5\n4,5,x\n")) == {(0, 1): 3.5, (0, 2): 4, (1, 2): 5}


@pytest.mark.parametrize("first", ["%A", "#1"])
def test_a_marked_label_that_is_only_ever_first(read, first):
    assert read(f"from,to,d\n{first},b,3\n{first},c,4\nb,c,5\n").labels == (first, "b", "c")


@pytest.mark.parametrize(
    "text",
    [
        "a,b,3.5 m\nb,c,425 cm\n",
        "a;b;0,0035 km\nb;c;4,25 metres\n",
        "a b 350 cm\nb c 4.25 m\n",
        "from,to,d,Units\na,b,3500,mm\nb,c,4.25,m\n",
        "from,to,d (m)\na,b,3.5\nb,c,425 cm\n",
        ",a,b,c\na,0,350 cm,\nb,3.5 m,0,4.25 m\nc,,4.25 m,0\n",
    ],
)
def test_lengths_are_converted_with_a_note(read, pairs, text):
    with pytest.warns(DataWarning, match="converted .m to m"):
        instance = read(text)
    assert pairs(instance) == pytest.approx(PATH)
    assert "converted" in str(instance._how_read)


@pytest.mark.parametrize("header", ["from,to,d_m,sd_cm,note", "from,to,d,sd,note\n,,m,cm,"])
def test_sigma_is_converted_to_the_unit_of_the_distances(read, header):
    with pytest.warns(DataWarning, match="converted cm to m"):
        assert read(f"{header}\na,b,3,50,\nb,c,4,50,\n").weights.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,4 m\nb,c,3 s\n", "line 2: .*different units"),
        ("from,to,d,unit\na,b,4,furlong\nb,c,3,chain\n", "line 3: .*different units"),
        ("a,b,4 m\nb,c,3\nc,a,2 cm\n", "line 2: .*no unit"),
        ("from,to,distance\na,b,3,5\nb,c,4,25\n", "decimal comma"),
        ("src dst range note\nNew York 2 3.5 ok\n2 3 4.5 ok\n", "line 2: .*5 values"),
        ("x1,y1,x2,y2,distance\n0,0,3,4,5\n3,4,6,8,5\n", "which columns name the two ends"),
        (",x,y\na,1.5,2.5\nb,2.5,3\n", "coordinates"),
        (",a,b,Total\na,0,3,3\nb,3,0,3\nTotal,3,3,\n", "line 4: a total"),
        ("from,to,d\na,#N/A,1\n", "line 2: '#N/A' is not a vertex label"),
        ("a b 1.612\nb c 943\na c 1.020\n", "--decimal"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,1\nb,a,10\nb,c,1\n", r"'a' and 'b' are 9 apart.*lines 1 and 2"),
        ("a,b,1\nb,a,1.609\nb,c,2\nc,b,3.218\n", "2 of 2 pairs"),
        (",a,b,c\na,0,3,4\nb,30,0,5\nc,4,5,0\n", "triangles disagree.*'a' and 'b'"),
        ("007,1,3\n7,2,3\n1,2,3\n", "'007' and 7 look alike"),
        ("T01,p,3\nt1,q,3\np,q,3\n", "'T01' and 't1' look alike"),
        ("a,b,1\nc,d,1\ne,f,1\n", "single edges"),
        ("from,to,d\na,b,3\nb,c,4\nTotal,,7\n", "line 4, a total"),
        ("from,to,d\n#old,b,3\nb,c,4\n", "line 2 is read as a comment"),
        ("from,to,distance,range\na,b,1,2\n", "distance=range"),
        ("seq,anchor,range\n1,A,3.5\n2,A,4.5\n", "read seq and anchor as the ends"),
    ],
)
def test_what_looks_like_a_misreading_is_pointed_out(read, text, message):
    with pytest.warns(DataWarning, match=message):
        read(text)


def test_noise_and_a_few_wild_readings_raise_no_alarm(read):
    noisy = 10 * (1 + 0.05 * np.random.default_rng(0).normal(size=40))
    noisy[7] = 300
    assert read("".join(f"a,{'bc'[at % 2]},{d}\n" for at, d in enumerate(noisy))).m == 2


def test_the_record_of_a_reading_is_shown_and_saved(read, tmp_path):
    instance = read("Survey\n# by me\nid,tx,rx,range_m\n1,a,a,0\n2,a,b,3.5\n3,b,c,4.25\n")
    text = (
        "edge list (source = tx, target = rx, distance = range_m), in m; left out column id; left "
        "out row 1 (title); left out row 2 (comment); left out row 4 (from a point to itself)"
    )
    assert str(instance._how_read) == text
    result = dgcycle.solve(instance.with_anchors({"a": [0, 0]}), seed=0)
    assert "read as" in str(result)
    dgcycle.write(result, tmp_path / "result.json")
    assert dgcycle.load_result(tmp_path / "result.json").instance._how_read == instance._how_read


NETWORK = Instance.from_edges([("hall", "roof", 1), ("roof", 1, 1)], dim=2)


@pytest.mark.parametrize(
    "text",
    [
        "name,x,sx,y,sy\nhall,1,.1,2,.1\n",
        "name,x_std,y_std,x_est,y_est\nhall,.1,.1,1,2\n",
        "name,a,b,a_err,b_err\nhall,1,2,.1,.1\n",
        "name,lat,lon,x,y\nhall,48.1,11.5,1,2\n",
        "Point,N,E,H\nhall,2,1,9\n",
        "name,floor,x,y\nhall,1,1,2\n",
        '"name" "x" "y"\n"1" "hall" 1 2\n',
        "# y x name\n2 1 hall\n",
    ],
)
def test_the_columns_of_anchors(saved, text):
    points = read_points(saved(text), instance=NETWORK)
    assert {label: x.tolist() for label, x in points.items()} == {"hall": [1, 2]}


@pytest.mark.parametrize(
    "text",
    ["name,x,y,x,y\nhall,1,2,3,4\n", "name,x,y,z\nhall,1,2,3\n", "id,name,x,y\n1,hall,1,2\n"],
)
def test_every_answer_about_anchors_works(saved, text):
    with pytest.raises(InputError) as error:
        read_points(saved(text), instance=NETWORK)
    answers = [read_points(saved(text), instance=NETWORK, **o) for o in suggested(error.value)]
    assert [1, 2] in [points["hall"].tolist() for points in answers if "hall" in points]


@pytest.mark.parametrize("names", ["latitude,longitude", "Lon (deg),Lat (deg)", "lat,lng,alt"])
def test_degrees_are_not_taken_for_lengths(saved, names):
    points = read_points(saved(f"name,{names}\nhall{',48.1' * len(names.split(','))}\n"))
    assert [axis[:3] for axis in points.axes[:2]] == [
        name[:3].lower().replace("lng", "lon") for name in names.split(",")[:2]
    ]


def test_anchors_follow_the_unit_of_the_distances(read, saved):
    instance = read("from,to,range_m\nhall,roof,3\n")
    both = saved("name,x_ft,y_ft,x_m,y_m\nhall,3.3,6.6,1,2\n", "anchors.csv")
    assert read_points(both, instance=instance)["hall"].tolist() == [1, 2]
    with pytest.warns(DataWarning, match="converted cm to m"):
        points = read_points(saved("name,x_cm,y_cm\nhall,100,200\n", "a.csv"), instance=instance)
    assert points["hall"].tolist() == [1, 2]


def test_frames_whose_index_holds_the_ends(pairs):
    pandas = pytest.importorskip("pandas")
    rows = pandas.DataFrame({"source": [*"aab"], "target": [*"bbc"], "distance": [3, 4, 4.25]})
    groups = rows.groupby(["source", "target"])
    for frame in (
        groups.mean(),
        groups["distance"].mean(),
        groups.agg(["mean", "count"]),
        groups.mean().rename_axis(["p", "q"]),
        groups.mean().reset_index("target"),
        groups.mean().unstack(),
    ):
        assert pairs(dgcycle.read(frame, dim=2)) == PATH


def test_a_frame_of_weights_goes_by_label(pairs):
    pandas = pytest.importorskip("pandas")
    grid = pandas.DataFrame([[0, 3, 4], [3, 0, 5], [4, 5, 0]], [*"abc"], [*"abc"])
    instance = Instance.from_matrix(grid, dim=2, weights=grid.loc[[*"cab"], [*"bca"]] * 2)
    assert instance.weights.tolist() == (2 * instance.distances).tolist()
    with pytest.raises(InputError, match="lack 'c'"):
        Instance.from_matrix(grid, dim=2, weights=grid.rename(index={"c": "z"}))


def test_bounds_in_memory(pairs):
    grid = np.array([[0, 2, 9], [1, 0, 4], [3, 2, 0]]) + 0.0
    with pytest.warns(DataWarning, match="bounds-matrix"):
        Instance.from_matrix(grid, dim=2)
    for matrix in (grid, grid.T):
        instance = dgcycle.read(matrix, dim=2, format="bounds-matrix")
        assert pairs(instance) == {(0, 1): (1, 2), (0, 2): (3, 9), (1, 2): (2, 4)}


@pytest.mark.parametrize(
    "text",
    [
        "dist,p,q\n3.5,a,b\n4.25,b,c\n",
        "| from | to | distance |\n|---|:--|---:|\n| a | b | 3.5 |\n| b | c | 4.25 |\n",
        "from  to  distance\n----  --  --------\na b 3.5\nb c 4.25\n",
        "from,to,distance\na,a,NA\na,b,3.5\nb,b,NA\nb,c,4.25\n",
    ],
)
def test_ordinary_lists(read, pairs, text):
    assert pairs(read(text)) == PATH


@pytest.mark.parametrize("delimiter", ",;|")
def test_words_after_a_number_do_not_change_the_delimiter(read, delimiter):
    text = "from,to,distance\na,b,3.5 ± 0.1\nb,c,4.25 ± 0.1\nc,a,5 ± 0.1\n"
    with pytest.raises(InputError, match=r"line 2: '3\.5 ± 0\.1' is not a number"):
        read(text.replace(",", delimiter))


@pytest.mark.parametrize("first", [0, 1714557600])
def test_numbered_points_after_a_count_or_a_time(read, pairs, first):
    text = f"{first},1,2,3.5\n{first + 1},1,3,4.25\n{first + 2},2,3,5\n"
    with pytest.raises(InputError) as error:
        read(text)
    readings = [pairs(read(text, **option)) for option in suggested(error.value)[:1]]
    assert readings == [{(1, 2): 3.5, (1, 3): 4.25, (2, 3): 5}]


def test_no_answer_joins_a_point_to_itself(read):
    text = "res1,atom1,res2,atom2,d\n1,CA,2,CA,3.5\n2,CA,3,CA,4.25\n"
    with pytest.raises(InputError) as error:
        read(text)
    assert [read(text, **option).m for option in suggested(error.value)] == [2, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,distance,sigma_mm\na,b,3.5,2\nb,c,4.25,2\n", "the distances have none"),
        ("from,to,min,mean,max\na,b,3,3.5,4\nb,c,4,4.25,5\n", "distance=mean"),
    ],
)
def test_a_doubtful_measure_is_pointed_out(read, text, message):
    with pytest.warns(DataWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "index,mic,x,y\n0,1,0.5,2\n1,2,3,4\n",
        "name,utm_north,utm_east\n1,2,0.5\n2,4,3\n",
        "name,floor,py,px\n1,7,2,0.5\n2,7,4,3\n",
        "name,y0,x0\n1,2,0.5\n2,4,3\n",
        "name,x,y\n,m,m\n1,0.5,2\n2,3,4\n",
        "name,lat,lon,x,y\n1,48,11,0.5,2\n2,48,11,3,4\n",
    ],
)
def test_anchors_of_numbered_vertices(read, saved, text):
    instance = read("from,to,range_m\n1,2,3.5\n2,3,4.25\n")
    points = read_points(saved(text, "anchors.csv"), instance=instance)
    assert {label: x.tolist() for label, x in points.items()} == {1: [0.5, 2], 2: [3, 4]}


@pytest.mark.parametrize("text", ["name,x,y,unit\na,50,200,cm\n", "name,x,y\n,cm,cm\na,50,200\n"])
def test_units_of_anchors_in_a_column_or_a_row(read, saved, text):
    instance = read("from,to,range_m\na,b,3.5\nb,c,4.25\n")
    with pytest.warns(DataWarning, match="converted cm to m"):
        points = read_points(saved(text, "anchors.csv"), instance=instance)
    assert points["a"].tolist() == [0.5, 2]


def test_numbered_anchors_that_pandas_saved_without_names(read, saved):
    instance, path = read("1,2,3.5\n2,3,4.25\n"), saved(",0,1,2\n0,1,.5,2\n1,2,3,4\n", "a.csv")
    with pytest.raises(InputError) as error:
        read_points(path, instance=instance)
    assert read_points(path, instance=instance, **suggested(error.value)[-1])[2].tolist() == [3, 4]


@pytest.mark.parametrize("names", ["lat_wgs84,lon_wgs84", "decimalLatitude,decimalLongitude"])
def test_degrees_under_longer_names(saved, names):
    points = read_points(saved(f"name,{names}\na,48.1,11.5\nb,48.1001,11.5\n"))
    assert points.axes == ("latitude", "longitude")


@pytest.mark.parametrize("names", ["y (deg),x (deg)", "N (°),E (°)"])
def test_degrees_under_other_names_are_refused(saved, names):
    with pytest.raises(InputError, match="latitude and longitude"):
        read_points(saved(f"name,{names}\na,48.1,11.5\nb,48.1001,11.5\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\na,48.1,11.5\nb,48.10003,11.5\n", "latitude and longitude"),
        ("a,48.1,11.5\nb,48.10003,11.5\n", "latitude and longitude"),
        ("name,Hochwert,Rechtswert\na,0,0\nb,3.5,0\n", "as the coordinates, in that order"),
    ],
)
def test_doubtful_anchors_are_pointed_out(read, saved, text, message):
    instance = read("a,b,3.5\nb,c,4.25\n")
    with pytest.warns(DataWarning, match=message):
        read_points(saved(text, "anchors.csv"), instance=instance)


def test_distances_are_not_taken_for_points(saved):
    with pytest.raises(InputError, match="holds distances"):
        read_points(saved("from,to,distance\n1,2,3.5\n2,3,4.25\n"))


@pytest.mark.parametrize(
    "text",
    [
        "Day 3 run 12 2024\n0 1.5 2.5\n1.5 0 3.5\n2.5 3.5 0\n",
        "Distances between the three rooms\nid 0 1 2\n0 0 1.5 2.5\n1 1.5 0 3.5\n2 2.5 3.5 0\n",
    ],
)
def test_a_title_is_no_damaged_row(read, pairs, text):
    assert pairs(read(text)) == {(0, 1): 1.5, (0, 2): 2.5, (1, 2): 3.5}


@pytest.mark.parametrize("cell", ["oops", ""])
def test_distances_under_a_header_do_not_become_labels(read, cell):
    with pytest.raises(InputError, match=r"line 2: .*labelled-matrix"):
        read(f"hall,1,2,5\n{cell},1.5,2.5,3\n1.5,,3.5,2\n2.5,3.5,,1\n3,2,1,\n")
