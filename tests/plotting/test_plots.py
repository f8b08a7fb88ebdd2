import io
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle import InputError, Instance, Result, datasets, plotting
from dgcycle.benchmark import Row
from dgcycle.result import StartRecord

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def result_at(instance, x, **fields):
    return Result(instance=instance, x=x, objective=0.0, tolerance=1e-5, **fields)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_marks_and_colours(dim):
    instance, x = datasets.disk_graph(30, dim=dim, noise=0.001, outliers=0.05, anchors=3, seed=0)
    result = result_at(instance, x, noise=0.005)
    ax = plotting.plot_realization(result, undetermined=[4, 5])
    assert legend_of(ax) == ["outlier (9)", "undetermined (2)", "anchor (3)"]
    errors = np.abs(result.residuals[~result.outlier_mask])
    ratios = ax.collections[0].get_array() / np.sort(errors)  # one over the noise
    assert np.allclose(ratios, ratios[0])
    assert (ax.name == "3d") == (dim >= 3)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("rows", [[], [(r"$\oops$", "b\n", 0.0)]])
def test_odd_labels_and_empty_graphs_render(dim, rows):
    instance = Instance.from_edges(rows, dim=dim, labels=[r"$\oops$", "b\n"], name=r"$\frac$")
    figure = plotting.plot_result(result_at(instance, np.zeros((2, dim))))
    figure.savefig(io.BytesIO(), dpi=30)
    assert r"$\oops$" in [text.get_text().strip() for text in figure.axes[0].texts]


def test_a_sample_of_a_large_graph_keeps_the_worst_edge(monkeypatch):
    monkeypatch.setattr(plotting._realization, "_MOST_EDGES", 100)
    result = result_at(*datasets.disk_graph(200, noise=0.1, seed=0))
    shown = plotting.plot_realization(result).collections[0].get_array()
    monkeypatch.undo()
    whole = plotting.plot_realization(result).collections[0].get_array()
    assert (len(shown), len(whole), shown.max()) == (100, 1200, whole.max())
    assert plotting.plot_residuals(result).patches[0].get_data().values.sum() == 1200


def test_history_follows_the_best_value_past_a_failure():
    history = tuple(
        StartRecord(index=i, init="random", objective=value, mde=0, lde=0, seconds=0)
        for i, value in enumerate([5.0, np.nan, 7.0, 0.0])
    )
    ax = plotting.plot_history(result_at(*datasets.disk_graph(5, seed=0), history=history))
    assert ax.lines[0].get_ydata().tolist() == [5, 5, 5, 0]
    assert legend_of(ax) == ["best so far", "random", "failed"]


def test_a_quick_wrong_answer_earns_nothing_in_a_profile():
    rows = [
        Row(instance="p", formulation="_a", status="realized", mde=0, cpu=1.0),
        Row(instance="p", formulation="b", status="realized", mde=0, cpu=4.0),
        Row(instance="q", formulation="_a", status="approximate", mde=1, cpu=0.1),
        Row(instance="q", formulation="b", status="realized", mde=0, cpu=9.0),
        Row(instance="r", formulation="b", error="crashed"),
    ]
    ax = plotting.plot_profile(rows)
    assert legend_of(ax) == ["_a", "b"]
    assert ax.lines[0].get_ydata() == pytest.approx([1 / 3, 1 / 3])
    assert ax.lines[1].get_xydata()[:2].ravel() == pytest.approx([1, 1 / 3, 4, 2 / 3])


def test_bad_input():
    with pytest.raises(InputError, match="at least one"):
        plotting.plot_profile([])
    with pytest.raises(InputError, match="no vertex"):
        plotting.plot_realization(result_at(*datasets.disk_graph(5, seed=0)), undetermined=["z"])


@pytest.mark.parametrize("stated", [True, False])
def test_a_reading_of_eight_deviations_stands_out_even_within_ten_tolerances(hall, stated):
    site, sigma = hall(anchors=8), 1e-4
    readings = site.lengths + site.rng.normal(0, sigma, site.lengths.shape)
    readings[3, 2] += 8 * sigma
    options = {"sigmas": [sigma] * readings.size} if stated else {}
    ax = plotting.plot_realization(dgcycle.solve(site.instance(readings, **options), seed=0))
    lines = ax.collections[0]
    colours = lines.to_rgba(lines.get_array())[:, :3]
    assert 5 < lines.get_array()[-1] < 10
    assert np.ptp(colours[-1]) > 0.3
    assert np.median(np.ptp(colours, axis=1)) < 0.1  # grey
    assert "standard deviations" in lines.colorbar.ax.get_ylabel()


def test_a_survey_has_units_whole_eastings_and_a_true_scale_bar():
    data = Path(__file__).parents[2] / "data"
    survey = dgcycle.read(data / "survey.csv", dim=2)
    survey = survey.with_anchors(dgcycle.io.read_points(data / "survey-control.csv"))
    figure = plotting.plot_result(dgcycle.solve(survey, seed=0, error_bars=True))
    figure.canvas.draw()
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.yaxis.get_offset_text().get_text()) == ("x (m)", "")
    assert "4182200" in [label.get_text() for label in ax.get_yticklabels()]
    (bar,) = (each for each in ax.artists if hasattr(each, "size_bar"))
    factor = float(legend_of(ax)[-1].split()[-2].replace(",", ""))
    stated = float(bar.txt_label.get_text().split()[-2])
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(factor * stated)


@pytest.mark.parametrize(("edges", "starts", "panels"), [(1, 1, 0), (3, 1, 1), (3, 2, 2)])
def test_a_panel_of_one_dot_is_left_out(edges, starts, panels):
    instance = Instance.from_edges([("a", "b", 1), ("b", "c", 1), ("a", "c", 1)][:edges], dim=2)
    record = StartRecord(index=0, init="random", objective=1.0, mde=0, lde=0, seconds=0)
    result = result_at(instance, np.eye(instance.n, 2), history=(record,) * starts)
    assert len(plotting.plot_result(result).axes) == 2 + panels  # the picture and its colour bar
