"""Error bars in summaries, frames, files and pictures."""

import json
import pickle
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import dgcycle
from dgcycle import InputError, Instance, uncertainty
from dgcycle.cli import main
from dgcycle.diagnostics._uncertainty import _analysis

ANCHORS = {"a": (0, 0), "b": (10, 0), "c": (0, 8)}
ROWS = [
    ("a", "p", 5.01),
    ("b", "p", 8.05),
    ("c", "p", 5.02),
    ("a", "b", 10.02),
    ("a", "q", 6.0),
    ("b", "q", 7.0),
    ("c", "loose", 2.0),
]


@pytest.fixture(scope="module")
def result():
    return dgcycle.solve(Instance.from_edges(ROWS, dim=2, anchors=ANCHORS), seed=0)


@pytest.fixture
def plotting():
    pytest.importorskip("matplotlib").use("Agg")
    import matplotlib.pyplot as plt

    import dgcycle.plotting

    yield dgcycle.plotting
    plt.close("all")


def lines(result):
    return dict(line.split(maxsplit=1) for line in str(result).split("\n"))


def test_the_summary_of_measurements_leads_with_the_fit(result):
    told = lines(result)
    assert result.status == "infeasible"
    assert list(told)[:6] == ["fit", "points", "weak", "ambiguous", "unchecked", "status"]
    assert told["fit"].startswith(f"noise {uncertainty(result).sigma0:.3g} ")
    assert "loose" in told["weak"]
    assert "q could be" in told["ambiguous"]
    assert "proof" not in told
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_gross_contradiction_keeps_its_proof():
    rows = [("a", "b", 3), ("b", "c", 4), ("a", "c", 12)]
    assert "must be at least 12" in lines(dgcycle.solve(Instance.from_edges(rows, dim=2)))["proof"]


def test_nothing_is_worked_out_for_exact_data_or_past_the_time_limit(result, monkeypatch):
    hurried = replace(result, stop_reason="time_limit")
    monkeypatch.setattr(_analysis, "Adjustment", None)
    exact = dgcycle.solve(Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2))
    assert str(exact).startswith("status")
    assert "points" not in lines(hurried)


def test_frames_and_graphs_carry_error_bars_only_when_asked(result):
    pytest.importorskip("pandas")
    errors = uncertainty(result)
    assert list(result.to_pandas()) == ["x", "y"]
    frame = errors.result.to_pandas()
    assert list(frame) == ["x", "y", "sx", "sy", "ambiguous"]
    assert frame[["sx", "sy"]].to_numpy().tolist() == errors.std.tolist()
    assert frame.ambiguous["q"]
    assert not frame.ambiguous["p"]
    edges = errors.result.to_pandas("edges")
    assert edges.redundancy_number.sum() == pytest.approx(2)
    assert edges.standardized_residual.tolist() == errors.standardized_residuals.tolist()
    assert errors.result.to_networkx().nodes["p"]["std"] == tuple(frame.loc["p", ["sx", "sy"]])


def test_a_saved_result_gives_its_error_bars_back(result, tmp_path, monkeypatch):
    errors, path = uncertainty(result), tmp_path / "r.json"
    dgcycle.write(result, path)
    assert "sigma0" not in json.loads(path.read_text())
    assert str(dgcycle.load_result(path)) == str(result)
    dgcycle.write(errors.result, path)
    monkeypatch.setattr(_analysis, "Adjustment", None)
    again = uncertainty(dgcycle.load_result(path))
    assert again.covariance.tolist() == errors.covariance.tolist()
    assert again.alternatives["q"].tolist() == errors.alternatives["q"].tolist()
    assert str(again.result) == str(errors.result)
    document = json.loads(path.read_text())
    assert (document["sigma0"], document["redundancy"]) == (errors.sigma0, 2)
    document["error_bars"]["flips"] = [99]
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        dgcycle.load_result(path)


def test_the_flag_adds_columns_and_fields(result, tmp_path, capsys):
    ranges, anchors, out = (tmp_path / f"{name}.csv" for name in ("ranges", "anchors", "out"))
    dgcycle.write(Instance.from_edges(ROWS, dim=2), ranges)
    anchors.write_text("label,x,y\na,0,0\nb,10,0\nc,0,8\n")
    command = [
        *map(str, ["solve", ranges, "--dim", 2, "--anchors", anchors, "--out", out]),
        "--json",
    ]
    assert main(command) == 0
    assert out.read_text().startswith("label,x,y\n")
    assert "sigma0" not in json.loads(capsys.readouterr().out)
    assert main([*command, "--error-bars"]) == 0
    fields, errors = json.loads(capsys.readouterr().out), uncertainty(result)
    assert (fields["sigma0"], fields["redundancy"]) == pytest.approx((errors.sigma0, 2))
    assert "q" in fields["ambiguous"]
    table = {row[0]: row[3:6] for row in np.loadtxt(out, dtype=str, delimiter=",").tolist()}
    assert table["label"] == ["sx", "sy", "ambiguous"]
    assert (table["a"], table["q"][2]) == (["0.0", "0.0", "0"], "1")
    assert list(map(float, table["p"][:2])) == pytest.approx(errors.std[1], rel=1e-3)
    assert "inf" in table["loose"]


def test_ellipses_are_the_95_percent_regions_at_the_stated_magnification(result, plotting):
    errors = uncertainty(result)
    figure = plotting.plot_result(errors.result)
    assert figure.get_suptitle().startswith("best fit, noise")
    ax = figure.axes[0]
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    (factor,) = [float(name.split()[-2]) for name in names if name.startswith("95% region, magn")]
    assert f"ambiguous ({len(errors.ambiguous)})" in names
    paths = [path for lines in ax.collections for path in getattr(lines, "get_segments", list)()]
    arms = (next(path for path in paths if len(path) > 2) - result.x[1]) / factor
    squares = np.einsum("ni,ij,nj->n", arms, np.linalg.inv(errors.covariance[1]), arms)
    assert squares == pytest.approx(stats.chi2.ppf(0.95, 2))


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_the_labels_of_a_crowd_do_not_overlap(plotting, dim):
    from matplotlib.text import Text

    points = np.random.default_rng(0).uniform(0, 10, (12, dim))
    points[:5] = points[0] + 0.01 * points[5:10]
    instance = Instance.from_points(points, 99, labels=[f"station {k}" for k in range(12)])
    result = dgcycle.Result(instance=instance, x=points, objective=0, tolerance=1e-6)
    ax = plotting.plot_realization(uncertainty(result).result)
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
    assert len(boxes) == 12
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
