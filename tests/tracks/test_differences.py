"""Tables of range differences, and tags that stand still among them."""

from io import StringIO
from itertools import permutations

import numpy as np
import pytest
from scipy.optimize import least_squares

import dgcycle
from dgcycle import DataWarning, InputError

ANCHORS = {"A": (0, 0), "B": (20, 0), "C": (21, 12), "D": (0, 13), "E": (9, -3)}
PAIRS = list(permutations(ANCHORS, 2))[::2]


def differences(tag, delays=None):
    ranges = {name: np.hypot(*np.subtract(tag, at)) for name, at in ANCHORS.items()}
    ranges = {name: value + (delays or {}).get(name, 0) for name, value in ranges.items()}
    return np.array([ranges[second] - ranges[first] for first, second in PAIRS])


def table(header, values=None, row="{a},{b},{d}"):
    values = differences((6, 4)) if values is None else values
    rows = [row.format(a=a, b=b, d=d) for (a, b), d in zip(PAIRS, values, strict=True)]
    return "\n".join([header, *rows] if header else rows)


def read(text, **options):
    return dgcycle.read(StringIO(text), dim=2, **options).with_anchors(ANCHORS)


def solved(text, reading=None, **options):
    return dgcycle.solve(read(text, **(reading or {})), seed=0, **options)


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("first,second,difference", "{a},{b},{d}", None),
        ("idA,idB,tdoa", "{a},{b},{d}", None),
        ("a,b,delta", "{a},{b},{d}", None),
        ("from,to,ddist", "{a},{b},{d}", None),
        ("idB,idA,tdoa_meas", "{b},{a},{d}", None),
        ("anchor1;anchor2;Range difference (m)", "{a};{b};{d}", None),
        ("anchor_i anchor_j TDOA", "{a} {b} {d}", None),
        ("anchor,ref_anchor,tdoa_m,rssi", "{b},{a},{d},-80", None),
        ("Trial 3\n\ntag_id,from,to,diff", "tag,{a},{b},{d}", None),
        ("idA,idB,tdoa\n,,m", "{a},{b},{d}", None),
        ("# first,second,difference", "{a},{b},{d}", None),
        ("p,q,value", "{a},{b},{d}", "first=p,second=q,difference=value"),
        (
            "who,p,q,value",
            "tag,{b},{a},{d}",
            {"tag": "who", "second": "p", "first": "q", "difference": "value"},
        ),
        ("p,q,value", "{a},{b},{d}", "first,second,difference"),
        ("p,q,tdoa", "{a},{b},{d}", "first=p,second=q"),
        ("", "7,{d},{a},{b}", "skip,difference,first,second"),
    ],
)
def test_a_table_is_known_by_its_header_or_its_roles(header, row, columns):
    result = solved(table(header, row=row), {"columns": columns})
    assert result.positions["tag"] == pytest.approx([6, 4])
    assert result.status == "realized"
    assert len(result.observation_residuals["difference"]) == len(PAIRS)


def test_a_frame_and_a_large_file_are_read_too(tmp_path):
    text = table("idA,idB,tdoa")
    (tmp_path / "long.csv").write_text(text + text[len("idA,idB,tdoa") :] * 1500)
    for source in pytest.importorskip("pandas").read_csv(StringIO(text)), tmp_path / "long.csv":
        instance = dgcycle.read(source, dim=2).with_anchors(ANCHORS)
        assert dgcycle.solve(instance, seed=0).positions["tag"] == pytest.approx([6, 4])


def test_dissimilarities_stay_distances():
    with pytest.warns(DataWarning, match="as source, target and distance"):
        instance = dgcycle.read(StringIO("item1,item2,difference\na,b,3\nb,c,4\na,c,5"), dim=2)
    assert instance.m == 3


@pytest.mark.parametrize("tag", [(6, 4), (20.5, 0.5), (35, 30), (-15, 6)])
def test_noisy_differences_give_scipys_best_fit(tag):
    values = differences(tag) + np.random.default_rng(0).normal(0, 0.03, len(PAIRS))
    theirs = least_squares(lambda at: differences(at) - values, tag, xtol=1e-14, ftol=1e-14)
    result = solved(table("first,second,difference,sigma", values, "{a},{b},{d},0.03"))
    assert result.positions["tag"] == pytest.approx(theirs.x, abs=2e-3)
    errors, spread = dgcycle.uncertainty(result), np.linalg.inv(theirs.jac.T @ theirs.jac)
    covariance = errors.covariance[result.instance.index("tag")]
    assert covariance == pytest.approx((0.03 * errors.sigma0) ** 2 * spread, rel=0.01)
    assert result.status == "realized"


def of_many_tags(places, change=lambda values: values, delays=None):
    blocks = (
        table("", change(differences(at, delays)), f"{number},{{a}},{{b}},{{d}}")
        for number, at in enumerate(places)
    )
    return "\n".join(["tag,first,second,difference", *blocks])


PLACES = np.random.default_rng(0).uniform(1, 12, (8, 2)) * (1.6, 1)


@pytest.mark.parametrize("scale", [1.05, 1 / 343, 1000])
def test_a_scale_turns_times_into_lengths(scale):
    result = solved(of_many_tags(PLACES, lambda values: scale * values), fit_scale=True)
    assert result.scale == pytest.approx(scale, rel=1e-5)
    assert np.array([result.positions[tag] for tag in range(8)]) == pytest.approx(PLACES, abs=1e-3)


def test_each_anchor_has_a_delay_against_the_first():
    delays = {"A": 0.1, "B": 0.5, "C": -0.2, "D": 0.1, "E": 0.3}
    result = solved(of_many_tags(PLACES, delays=delays), offset_per="vertex")
    assert result.offsets == pytest.approx({"B": 0.4, "C": -0.3, "D": 0, "E": 0.2}, abs=1e-3)


def test_rows_that_share_times_are_positions_without_smoothing():
    text = of_many_tags(PLACES).replace("tag,", "time,")
    result = solved(text, {"by": "time"})
    assert np.array([result.positions[f"tag@{t}"] for t in range(8)]) == pytest.approx(PLACES)
    with pytest.warns(DataWarning, match="--by time .* --smooth"):
        read(text)


@pytest.mark.filterwarnings("ignore:.*share numbers")
def test_tags_and_anchors_may_share_numbers():
    instance = dgcycle.read(StringIO("tag,idA,idB,tdoa\n0,0,1,0.5\n0,1,2,-0.5"), dim=2)
    assert set(instance.labels) == {"tag 0", 0, 1, 2}


def test_auto_writes_off_a_wild_difference():
    values = differences((6, 4)) + np.random.default_rng(0).normal(0, 0.01, len(PAIRS))
    values[3] += 4
    result = solved(table("idA,idB,tdoa", values), auto=True)
    assert result.choice.options == {"loss": "cauchy"}
    assert result.positions["tag"] == pytest.approx([6, 4], abs=0.03)


@pytest.mark.parametrize(
    ("factor", "words"),
    [(-1, "opposite sign"), (100, "different units"), (1e-9, "different units")],
)
def test_the_wrong_sign_or_unit_is_named(factor, words):
    result = solved(of_many_tags(PLACES, lambda values: factor * values))
    assert words in result.notes[0]
    assert result.status != "realized"


def test_the_wrong_sign_is_named_on_a_path_too(walk):
    scene = walk()
    result = scene.solve(scene.instance(-scene.differences, differences=True))
    assert "opposite sign" in result.notes[0]


def test_without_anchors_it_says_that_they_are_needed():
    instance = dgcycle.read(StringIO("first,second,difference\na,b,3\nb,c,4\na,c,5"), dim=2)
    assert "give --anchors" in dgcycle.solve(instance, seed=0).notes[0]


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("idA,idB,tdoa\nA,B,1\nA,C,", None, "line 3: the difference is missing"),
        ("idA,idB,tdoa\nA,B,\nA,C,", None, "line 2: the difference is missing"),
        ("idA,idB,tdoa\nA,B,far\nA,C,1", None, "line 2: 'far' is not a number"),
        ("idA,idB,tdoa\nA,B,1\nA,C,far", None, "line 3"),
        ("idA,idB,tdoa\nA,B,1\nC,C,0", None, "line 3: a point is named twice"),
        ("idA,idB,tdoa\nA,B,1\n,C,0", None, "line 3: a vertex label is empty"),
        ("idA,idB,tdoa\nA,B,1\nA,C", None, "line 3: the row is cut off"),
        ("idA,idB,tdoa,sigma\nA,B,1,0", None, "line 2: a standard deviation"),
        ("p,q,tdoa\nA,B,1\nB,C,1", None, "--columns first=p,second=q,difference=tdoa"),
        ("anchor,tdoa\nA,1", None, "each row needs both"),
        ("A,B,nan\nB,C,1", "first,second,difference", "line 1: the difference is missing"),
        ("A,B,0.1x2\nB,C,1", "first,second,difference", "line 1: '0.1x2' is not a number"),
        ("p,q,v\nA,B,1", "first=p,second=r,difference=v", "no column 'r'"),
        ("p,q,v\nA,B,1", "first=p,second=q,difference=w", "no differences in the column 'w'"),
        ("p,q,v\nA,B,1", "source=p,second=q,difference=v", "column role"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(text, columns, words):
    with pytest.raises(InputError, match=words):
        dgcycle.read(StringIO(text), dim=2, columns=columns)


def test_a_robust_reader_drops_impossible_rows():
    with pytest.warns(DataWarning, match="dropped 2 impossible of 12"):
        result = solved(table("idA,idB,tdoa") + "\nA,B,\nC,C,0", {"drop_impossible": True})
    assert result.positions["tag"] == pytest.approx([6, 4])


@pytest.mark.filterwarnings("ignore:.*as source, target and distance")
@pytest.mark.parametrize(
    "header", ["source,target,tdoa", "source,target,difference", "event,receiver,range_diff"]
)
def test_differences_to_one_receiver_may_still_be_an_edge_list(header):
    events = {"T": (3, 4), "U": (7, 2)}
    ranges = {
        e: np.linalg.norm(np.array([*ANCHORS.values()]) - x, axis=1) for e, x in events.items()
    }
    rows = [
        f"{event},{anchor},{value - own[0]}"
        for event, own in ranges.items()
        for anchor, value in zip(ANCHORS, own, strict=True)
    ]
    result = solved("\n".join([header, *rows]), {"signed": True}, offset_per="source")
    for event, place in events.items():
        assert result.positions[event] == pytest.approx(place, abs=1e-4)


@pytest.mark.parametrize(("names", "cells"), [("d", "{}"), ("lower,upper", "{0},{0}")])
@pytest.mark.parametrize("spare", ["diff", "delta_dist"])
def test_a_spare_column_does_not_make_an_edge_list_differences(names, cells, spare):
    sides = {"A,B": 3, "B,C": 4, "A,C": 5}
    rows = [f"{ends},{cells.format(length)},-0.1" for ends, length in sides.items()]
    instance = dgcycle.read(StringIO("\n".join([f"source,target,{names},{spare}", *rows])), dim=2)
    assert (sorted(instance.lower), instance.observations) == ([3, 4, 5], ())


@pytest.mark.parametrize("kind", ["list", "array", "frame"])
def test_rows_in_memory_without_names(kind):
    rows = [[0, 1, 0.1], [1, 2, 0.2], [2, 0, -0.3]]
    make = {"list": list, "array": np.array}.get(kind) or pytest.importorskip("pandas").DataFrame
    (found,) = dgcycle.read(make(rows), dim=2, columns="first,second,difference").observations
    assert found.ends == (("tag", 0, 1), ("tag", 1, 2), ("tag", 2, 0))
    assert found.values.tolist() == [0.1, 0.2, -0.3]


def test_a_column_of_units_is_applied():
    with pytest.warns(DataWarning, match="converted cm to m"):
        instance = dgcycle.read(StringIO("idA,idB,tdoa,unit\nA,B,0.5,m\nB,C,-100,cm"), dim=2)
    assert instance.observations[0].values.tolist() == [0.5, -1]


def test_a_second_tag_far_down_the_table_is_noticed():
    rows = ["car,A,B,1"] * 500 + ["van,B,C,-1"]
    with pytest.warns(DataWarning, match="tag=vehicle"):
        dgcycle.read(StringIO("\n".join(["vehicle,idA,idB,tdoa", *rows])), dim=2)


def test_numbered_nodes_that_send_and_listen_keep_their_labels():
    text = "tag,first,second,difference\n1,2,3,0.5\n2,1,3,-0.5"
    assert sorted(dgcycle.read(StringIO(text), dim=2).labels) == [1, 2, 3]
