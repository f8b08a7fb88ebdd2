"""Tables and files that were once read as something else: see the folder `faults`."""

import re
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")

FAULTS = Path(__file__).with_name("faults")
FIVE = [10.75, 13.53, 13.81, 23.04, 32.38, 33.34, 33.59, 45.51, 52.35, 59.15]


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("R-X-shuf.csv", None),
        ("dash-three-nums.csv", None),
        ("md-count.md", None),
        ("pivot-multi-full-names.csv", None),
        ("corner-0-nums.csv", "labelled-matrix"),
        ("phylip6-count-lower.phy", "labelled-matrix"),
        ("short-first-blank.txt", "bare-matrix"),
        ("short-first-nozero.csv", "bare-matrix"),
    ],
)
def test_five_points_are_read_or_asked_about(name, answer):
    if answer:
        with pytest.raises(InputError, match=f"--format {answer}"):
            dgcycle.read(FAULTS / "matrices" / name, dim=2)
    instance = dgcycle.read(FAULTS / "matrices" / name, dim=2, format=answer)
    assert (instance.n, sorted(instance.distances)) == (5, FIVE)


def test_a_first_row_that_is_cut_off_is_no_header():
    with pytest.raises(InputError, match="line 1: the row is cut off"):
        dgcycle.read(FAULTS / "matrices" / "short-first-left-fm.csv", dim=2, format="matrix")


def test_whole_distances_from_the_first_point_are_no_labels(read):
    assert read("0,1,2,4\n1,0,2.24,5\n2,2.24,0,4.47\n4,5,4.47,0\n").n == 4


@pytest.mark.parametrize(
    "name", ["graphml-nested.graphml", "graphml-default-all.graphml", "mtx-unsigned.mtx"]
)
def test_a_triangle_keeps_its_three_sides(name):
    instance = dgcycle.read(FAULTS / "formats" / name, dim=2)
    assert (instance.n, sorted(instance.distances)) == (3, [3, 4, 5])


def test_what_a_format_lacks_is_said(pairs):
    with pytest.warns(DataWarning, match="only the first of 2 graphs"):
        dgcycle.read(FAULTS / "formats" / "graphml-two-graphs.graphml", dim=2)
    with pytest.raises(InputError, match="cut off"):
        dgcycle.read(FAULTS / "formats" / "mtx-cut-off.mtx", dim=2)
    instance = dgcycle.read(FAULTS / "formats" / "phylip-minus-one.phy", dim=2)
    assert pairs(instance) == {("Alpha", "Gamma"): 0.4, ("Beta", "Gamma"): 0.5}


def test_numbers_in_a_workbook_keep_their_spelling_as_labels_and_their_size(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [("from", "to", "distance"), (1.101, 1.102, 1.612), (1.101, 1.103, 943)]:
        book.active.append(row)
    book.save(tmp_path / "d.xlsx")
    instance = dgcycle.read(tmp_path / "d.xlsx", dim=2)
    assert instance.labels == ("1.101", "1.102", "1.103")
    assert instance.distances.tolist() == [1.612, 943]


@pytest.mark.parametrize("name", ["angle", "Bearing (deg)", "azimuth_gon", "AoA", "Hz direction"])
def test_an_angle_is_no_distance(read, name):
    with pytest.raises(InputError, match=re.escape(f"{name!r} holds angles")):
        read(f"from,to,{name}\na,b,31.5\nb,c,140.2\na,c,77.1\n")
    with pytest.warns(DataWarning, match="tape"):
        instance = read(f"from,to,{name},tape\na,b,31.5,3.5\nb,c,140.2,4.5\n")
    assert instance.distances.tolist() == [3.5, 4.5]


@pytest.mark.parametrize(
    "names", ["SD,HI,HT", "slope distance,instrument height,prism height", "dist,ih,th"]
)
def test_heights_above_the_marks_are_warned_of(read, names):
    with pytest.warns(DataWarning, match="heights of instrument and target"):
        instance = read(f"from,to,{names}\na,b,31.5,1.5,2\nb,c,14.2,1.6,2\n")
    assert (instance.distances.tolist(), instance.weights.tolist()) == ([31.5, 14.2], [1, 1])


def test_hi_and_sd_keep_their_other_meanings(read):
    instance = read("from,to,lo,hi,sd\na,b,3,4,0.5\nb,c,4,6,0.5\n")
    assert (instance.upper.tolist(), instance.weights.tolist()) == ([4, 6], [4, 4])


@pytest.mark.parametrize("point", ["", "."])
@pytest.mark.parametrize("rows", [3, 12_000])
def test_clock_times_keep_their_digits(read, point, rows):
    ticks = 612_354_550 + 7 * np.arange(rows)
    lines = (f"g{at},e{at // 3},1623849201{point}{tick}" for at, tick in enumerate(ticks))
    instance = read("\n".join(["source,target,range", *lines]), signed=True)
    steps = np.diff(instance.distances) * (1e9 if point else 1)
    assert steps == pytest.approx(7, abs=1e-3)


def test_clock_times_in_a_frame_keep_their_digits():
    times = [1623849201612354550, 1623849201612354551]
    frame = pytest.importorskip("pandas").DataFrame({"from": ["a", "b"], "to": "e", "range": times})
    assert np.diff(dgcycle.read(frame, dim=2, signed=True).distances) == 1


@pytest.mark.parametrize("by", [None, "time"])
def test_a_zero_in_a_long_log_is_warned_of_or_left_out(read, by):
    text = "time,anchor,tag,range\n1,A,T,3\n1,B,T,0\n2,A,T,3.1\n2,B,T,0\n2,C,T,4\n"
    with pytest.warns(DataWarning, match="--zeros missing"):
        read(text, by=by)
    assert read(text, by=by, zeros="missing").readings == 3


def positions(read, times):
    rows = (f"{time},A{at % 3},T,{3 + at / 10}" for at, time in enumerate(times))
    labels = read("\n".join(["time,anchor,tag,range", *rows]), by="time").labels
    return [label[2:] for label in labels if label.startswith("T@")]


def test_times_are_numbers_unless_they_count_like_versions(read):
    assert positions(read, ["1", "1.0", "1e0", "12:00:01.5", "12:00:01.50"]) == ["1", "12:00:01.5"]
    laps = [f"1.{lap}" for lap in range(1, 12)]
    assert positions(read, np.repeat(laps, 3)) == laps
    stamps = ["1623849201612354550", "1623849201612354551"]
    assert positions(read, np.repeat(stamps, 3)) == stamps


def test_rounds_are_found_among_clock_times(read):
    times = [f"2026-01-05T23:59:{second}.0{tick}" for second in (58, 59) for tick in (1, 2, 4)]
    assert positions(read, times) == times[::3]


def test_columns_that_share_numbers_get_no_advice_on_losses(read):
    rows = (f"{tag},{anchor},{3.5 + tag + anchor}" for tag in range(2) for anchor in range(4))
    with pytest.raises(InputError, match="share numbers") as error:
        read("\n".join(["from,to,range", *rows]))
    assert "--loss" not in str(error.value)


def test_sd_is_a_slope_distance_only_if_nothing_else_is_a_distance(read):
    assert read("from,to,Hz,V,SD\na,b,10.5,91.2,3.5\nb,c,80.1,88.3,4.5\n").distances[0] == 3.5
    with pytest.warns(DataWarning, match="tape"):
        assert read("from,to,tape,sd,bearing\na,b,3,0.5,10\nb,c,4,0.5,80\n").weights[0] == 4


def test_names_that_only_resemble_angles_or_heights_are_neither(read):
    assert read("time,AZ1,AZ2,rad3\n1,3.5,4.5,5.5\n2,3.6,4.6,5.6\n", by="time").m == 6
    assert read("from,to,lo,hi,hr\na,b,3,4,11\nb,c,4,6,12\n").upper.tolist() == [4, 6]


def test_all_times_lose_the_same_part_and_none_becomes_a_zero(read):
    times = ["999999000,000000000", "1000002013,123456789", "0", "1000002013,123456790"]
    text = "\n".join(["from;to;range", *(f"g{at};e;{time}" for at, time in enumerate(times))])
    steps = np.diff(read(text, signed=True, zeros="missing").distances)
    assert steps == pytest.approx([3013.123456789, 1e-9], abs=1e-11)


def test_station_numbers_with_a_gap_are_labels(read):
    rows = [",101,102,103,105", "101,0,3.5,4.5,5.5", "102,3.5,0,5.5,4.5", "103,4.5,5.5,0,3.5"]
    assert read("\n".join([*rows, "105,5.5,4.5,3.5,0"])).labels == (101, 102, 103, 105)
