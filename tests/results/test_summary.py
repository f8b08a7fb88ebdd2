from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgcycle import InputError, Instance, Result
from dgcycle.result import StartRecord

CORNERS = [[0, 0], [3, 0], [3, 4]]


def triangle(labels="abc", hypotenuse=5.0, *, name="", **fields):
    instance = Instance(
        [[0, 1], [1, 2], [0, 2]], [3, 4, hypotenuse], dim=2, labels=labels, name=name
    )
    return Result(instance=instance, x=CORNERS, objective=0.0, tolerance=1e-6, **fields)


def lines(result):
    return dict(line.split(maxsplit=1) for line in str(result).split("\n"))


def test_an_exact_result_has_a_short_summary():
    result = triangle()
    assert repr(result) == "Result('realized', n=3, m=3, dim=2, mde=0, lde=0)"
    assert list(lines(result)) == ["status", "instance", "errors", "objective"]
    assert lines(result)["instance"] == "3 vertices, 3 edges, dimension 2"


def test_the_summary_tells_all_that_applies():
    figures = {"init": "random", "objective": 0, "mde": 0, "lde": 0, "seconds": 0}
    history = StartRecord(index=0, **figures), StartRecord(index=1, error="boom", **figures)
    told = lines(
        triangle(
            hypotenuse=8.5,
            history=history,
            stop_reason="time_limit",
            seconds=1.5,
            seed=7,
            loss="cauchy",
            noise=0.2,
            offset=0.5,
            bound=0.25,
            proof="a-c is too long",
            notes=("not unique",),
        )
    )
    assert told["status"].startswith("infeasible")
    assert told["errors"] == "mean (MDE) 1.33, largest (LDE) 3, tolerance 1e-06"
    assert (
        told["search"] == "2 starts in 1.50 s, stopped at the time limit; 1 failed (boom); seed 7"
    )
    assert told["outliers"].startswith("1 suspected: (a, c)")
    assert (told["offset"][:4], told["bound"][:5]) == ("0.5 ", "0.25 ")
    assert (told["proof"], told["note"]) == ("a-c is too long", "not unique")


def test_the_summary_counts_repeated_readings_and_compares_with_the_reference():
    instance = Instance([[0, 1], [1, 0]], [2, 4], dim=1, reference=[[0], [5]])
    told = lines(Result(instance=instance, x=[[0], [3]], objective=0, tolerance=0))
    assert told["readings"] == "2 readings with repeated pairs, combined into 1 edge"
    assert told["RMSD"].startswith("1 to ")


@given(st.text() | st.sampled_from(["<script>alert(1)</script>", "\x1b[2J", "a\nb", "&lt;"]))
def test_no_label_is_markup_or_a_terminal_command(label):
    result = triangle([label, 1, 2], 9.0, name=label, noise=0.1, notes=(f"see {label}",))
    assert all(line.isprintable() for line in str(result).split("\n"))
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.handle_data = texts.append
    parser.feed(result._repr_html_())
    assert tags == {"table", "tr", "th", "td"}
    assert f"see {label}" in texts


def test_frames_keep_labels_of_any_kind():
    pytest.importorskip("pandas")
    labels = [("A", 1), ("A", 2), ("B", 1)]
    result = triangle(labels, 6.0)
    frame = result.to_pandas()
    assert (list(frame.index), list(frame.columns)) == (labels, ["x", "y"])
    assert frame.to_numpy().tolist() == CORNERS
    frame.iloc[0, 0] = 9  # the user's own copy
    last = result.to_pandas("edges").iloc[-1]
    assert (last.source, last.target, last.distance, last.residual) == (*labels[::2], 6, -1)
    with pytest.raises(InputError, match="unknown table 'points'"):
        result.to_pandas("points")


def test_the_graph_holds_positions_and_gives_the_instance_back():
    rows = [("a", "b", 3.0), ("b", "c", 1.0, None)]
    instance = Instance.from_edges(rows, dim=2, labels="abcd", anchors={"a": [0, 0]})
    graph = Result(instance=instance, x=[*CORNERS, [7, 7]], objective=0, tolerance=0).to_networkx()
    assert graph.nodes["d"] == {"pos": (7, 7), "anchor": False}
    assert graph.nodes["a"]["anchor"]
    assert graph.edges["a", "b"]["weight"] == 3
    again = Instance.from_networkx(graph, dim=2)
    assert (again.labels, again.lower.tolist()) == (instance.labels, [3, 1])
    assert again.upper.tolist() == [3, np.inf]
