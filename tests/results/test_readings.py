"""The table of readings, the ellipses' columns, and numbers with their units."""

import json
from io import StringIO

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgcycle
from dgcycle import Instance
from dgcycle._util._wording import figure
from dgcycle.io import read_points

pandas = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")


def lines_of(hall, readings):
    return [f"{hall.names[a]},{t},{value:.4f}" for (a, t), value in np.ndenumerate(readings)]


def read(hall, lines, header="source,target,distance", **options):
    instance = dgcycle.read(StringIO("\n".join([header, *lines])), dim=2, **options)
    return instance.with_anchors(dict(zip(hall.names, hall.anchors, strict=True)))


def assert_rows_are_their_lines(table, text, result):
    """Each row repeats the line that it names, and its residual follows from the points."""
    lines = ["", *text.splitlines()]
    for row in table.itertuples():
        assert lines[row.line].split(",")[-3:] == [
            row.source,
            str(row.target),
            f"{row.distance:.4f}",
        ]
        if not np.isnan(row.residual):
            length = np.linalg.norm(result.positions[row.source] - result.positions[row.target])
            offset = result.offset or result.offsets.get(row.target, 0.0)
            assert row.residual == pytest.approx(length + offset - row.distance, abs=1e-9)


@given(
    st.randoms(use_true_random=False),
    st.sampled_from([{}, {"loss": "cauchy"}, {"offset_per": "target"}]),
)
def test_every_reading_keeps_its_line_through_repeats_comments_and_drops(hall, random, options):
    site = hall(tags=3)
    noisy = (site.lengths + site.rng.normal(0, 0.01, site.lengths.shape) for _ in range(2))
    first, second = (lines_of(site, each) for each in noisy)
    readings = [*first, *random.sample(second, random.randrange(18)), "A1,2,nan"]
    lines = [*readings, "", "# a remark"]
    random.shuffle(lines)
    result = dgcycle.solve(read(site, lines, drop_impossible=True), seed=0, **options)
    table = result.to_pandas("readings")
    assert len(table) == len(readings)
    assert table.line.is_monotonic_increasing
    assert_rows_are_their_lines(table, "\n".join(["header", *lines]), result)
    assert table[table.note == "impossible"].left_out.tolist() == [True]


def test_standardized_residuals_and_redundancies_are_those_of_the_textbook(hall):
    site, sigma = hall(tags=1), 0.02
    readings = site.lengths + site.rng.normal(0, sigma, site.lengths.shape)
    result = dgcycle.solve(site.instance(readings, sigmas=[sigma] * 6), seed=0)
    sights = site.found(result) - site.anchors
    design = sights / np.linalg.norm(sights, axis=1, keepdims=True)
    residuals = np.linalg.norm(sights, axis=1) - readings[:, 0]
    redundancies = 1 - np.diag(design @ np.linalg.pinv(design))
    table = result.to_pandas("readings")
    assert table.redundancy_number.tolist() == pytest.approx(redundancies, abs=1e-5)
    deviations = np.sqrt(residuals @ residuals / 4 * redundancies)
    assert table.standardized_residual.tolist() == pytest.approx(residuals / deviations, rel=1e-4)
    assert table.sigma.tolist() == pytest.approx([sigma] * 6)
    assert table.line.isna().all()


@pytest.mark.parametrize(("loss", "left_out"), [("cauchy", True), ("squared", False)])
def test_one_spike_among_repeats_is_singled_out(hall, loss, left_out):
    site, lines = hall(), []
    for _ in range(20):
        lines += lines_of(site, site.lengths + site.rng.normal(0, 0.05, site.lengths.shape))
    lines[100] = f"{lines[100].rpartition(',')[0]},40.0000"
    table = dgcycle.solve(read(site, lines), loss=loss, seed=0).to_pandas("readings")
    (spike,) = table[table.note == "far from its repeats"].itertuples()
    assert (spike.line, spike.left_out) == (102, left_out)
    if left_out:
        assert table.left_out.sum() == 1
        assert 0.7 < table.standardized_residual.drop(spike.Index).std() < 1.2


def test_a_blunder_stands_out_as_the_only_repeat(hall):
    site = hall(anchors=8)
    lines = lines_of(site, site.lengths + site.rng.normal(0, 0.02, site.lengths.shape))
    lines.append(f"A0,0,{site.lengths[0, 0] + 5:.4f}")
    table = dgcycle.solve(read(site, lines), loss="cauchy", seed=0).to_pandas("readings")
    assert table.standardized_residual.iloc[-1] < -50
    assert table.standardized_residual.iloc[:-1].abs().max() < 5


def test_zeros_strays_and_outliers_are_left_out_and_survive_saving(hall, tmp_path):
    site = hall(anchors=8)
    readings = site.lengths + site.rng.normal(0, 0.01, site.lengths.shape)
    readings[0, 1], readings[2, 2], readings[5, 4] = 0, -1, readings[5, 4] + 3
    instance = read(site, lines_of(site, readings), zeros="missing", signed=True)
    result = dgcycle.solve(instance, loss="cauchy", seed=0)
    table = result.to_pandas("readings")
    notes = table[table.left_out].set_index("line").note.to_dict()
    assert notes == {3: "a zero, for no reading", 14: "negative", 31: "outlier"}
    dgcycle.write(result, tmp_path / "r.json")
    loaded = dgcycle.load_result(tmp_path / "r.json")
    pandas.testing.assert_frame_equal(loaded.to_pandas("readings"), table)


@pytest.mark.parametrize("key", ["lines", "readings"])
def test_damaged_rows_are_refused(hall, tmp_path, key):
    site, path = hall(), tmp_path / "r.json"
    dgcycle.write(dgcycle.solve(read(site, lines_of(site, site.lengths) * 2), seed=0), path)
    document = json.loads(path.read_text())
    rows = document["instance"]["input_rows"]
    (rows["lines"] if key == "lines" else rows["readings"]["lower"]).pop()
    path.write_text(json.dumps(document))
    with pytest.raises(dgcycle.InputError, match="damaged"):
        dgcycle.load_result(path)


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        (",a,b,c\n\na,0,3,5\nb,3,0,4\nc,5,4,0\n", [3, 3, 4]),
        ("3\na\nb 3\nc 5 4\n", [3, 4, 4]),
        ("param Kdim := 2;\nparam : E : c I :=\n1 2 3 1\n\n1 3 5 1\n2 3 4 1\n;", [3, 5, 6]),
        ("param Kdim := 2;\nparam : E : c I := 1 2 3 1 1 3 5 1\n2 3 4 1;", [2, 2, 3]),
        ("# n\na b {'weight': 3}\na c {'weight': 5}\nb c {'weight': 4}\n", [2, 3, 4]),
    ],
)
def test_lines_in_other_formats(text, lines):
    table = dgcycle.solve(dgcycle.read(StringIO(text), dim=2)).to_pandas("readings")
    assert (table.line.tolist(), table.distance.tolist()) == (lines, [3, 5, 4])


def test_lines_of_a_file_that_is_read_in_blocks(tmp_path):
    instance, points = dgcycle.datasets.disk_graph(5000, seed=0)
    rows = [
        f"{i},{j},{d:.6f}" for (i, j), d in zip(instance.edges, instance.distances, strict=True)
    ]
    lines = ["source,target,distance", *rows[:25_000], "", "# pause", *rows[25_000:]]
    (path := tmp_path / "large.csv").write_text("\n".join(lines))
    result = dgcycle.evaluate(dgcycle.read(path, dim=2), dict(enumerate(points)))
    assert [lines[line - 1] for line in result.to_pandas("readings").line] == rows


def test_a_log_of_differences_names_each_position():
    anchors, path = {"A": (0, 0), "B": (9, 0), "C": (9, 7), "D": (0, 7)}, [(2, 3), (3, 3), (4, 4)]
    lines = ["time,first,second,difference"]
    for time, place in enumerate(path):
        far = {name: np.hypot(*np.subtract(place, at)) for name, at in anchors.items()}
        lines += [f"{time},A,{name},{far[name] - far['A']:.6f}" for name in "BCD"]
    lines.insert(2, "0,B,B,1")
    log = dgcycle.read(StringIO("\n".join(lines)), dim=2, by="time", drop_impossible=True)
    result = dgcycle.solve(log.with_anchors(anchors), seed=0)
    table = result.to_pandas("readings")
    assert f"in line {table.line[table.residual.abs().idxmax()]}" in str(result)
    assert table.line.tolist() == list(range(2, 12))
    assert table.iloc[-1][["source", "target", "tag"]].tolist() == ["A", "D", "tag@2"]
    assert table.left_out.tolist() == [False, True, *[False] * 8]
    assert table.residual.abs().max() < 1e-4


@pytest.mark.parametrize("azimuth", [0, 30, 90, 125])
def test_an_ellipse_lies_along_the_worse_of_two_readings(tmp_path, azimuth):
    turns = np.radians([azimuth, azimuth + 90])
    anchors = dict(zip("ab", 10 * np.column_stack([np.sin(turns), np.cos(turns)]), strict=True))
    rows = [("a", "t", 10), ("b", "t", 10)]
    instance = Instance.from_edges(rows, dim=2, anchors=anchors, sigmas=[0.03, 0.01])
    result = dgcycle.solve(instance, start={"t": (0, 0)}, error_bars=True, seed=0)
    dgcycle.write(result, tmp_path / "x.csv")
    table = pandas.read_csv(tmp_path / "x.csv", index_col=0)
    assert [*table] == ["x", "y", "sx", "sy", "ambiguous", "semi_major", "semi_minor", "azimuth"]
    major, minor, found = table.loc["t"].iloc[-3:]
    assert (major, minor) == pytest.approx((0.03, 0.01), rel=1e-4)
    assert 0 <= found < 180
    assert abs((found - azimuth + 90) % 180 - 90) < 1e-3
    for points in (table, read_points(tmp_path / "x.csv")):
        assert instance.with_anchors(points).anchors["t"] == pytest.approx([0, 0], abs=1e-4)


@given(st.floats(1, 9e14), st.integers(1, 9))
def test_a_figure_has_no_exponent_and_is_rightly_rounded(value, digits):
    text = figure(-value, digits=digits)
    assert "e" not in text
    assert float(text.replace(",", "")) == float(f"{-value:.{digits}g}")


@pytest.mark.parametrize(
    ("readings", "anchors", "factor", "options", "expected"),
    [
        (" (mm)", "", 1, {}, ("mm", "mm")),
        ("", " (m)", 1, {}, ("m", "m")),
        (" (ft)", " (m)", 1 / 0.3048, {}, ("ft", "ft")),
        (" (ns)", " (m)", 3.3, {"fit_scale": True}, ("ns", "m")),
        ("", " (m)", 3.3, {"fit_scale": True}, ("", "m")),
        (" (ms)", "", 0.99, {"fit_scale": True}, ("ms", "")),
        (" (yd)", "", 1 / 0.9144, {"fit_scale": True}, ("yd", "")),
        (" (m)", "", 1.01, {"fit_scale": True}, ("m", "m")),
        (" (corrected)", "", 1, {}, ("", "")),
    ],
)
def test_a_summary_has_the_units_that_are_known(
    hall, tmp_path, readings, anchors, factor, options, expected
):
    site = hall()
    values = factor * (site.lengths + site.rng.normal(0, 0.01, site.lengths.shape))
    text = "\n".join([f"source,target,distance{readings}", *lines_of(site, values)])
    instance = dgcycle.read(StringIO(text), dim=2)
    known = [f"{name},{x},{y}" for name, (x, y) in zip(site.names, site.anchors, strict=True)]
    file = StringIO("\n".join([f"id,x{anchors},y{anchors}", *known]))
    result = dgcycle.solve(
        instance.with_anchors(read_points(file, instance=instance)), seed=0, **options
    )
    dgcycle.write(result, tmp_path / "r.json")
    of_readings, of_points = (f" {unit}".rstrip() for unit in expected)
    for summary in str(result), str(dgcycle.load_result(tmp_path / "r.json")):
        assert f"(LDE) {figure(result.lde)}{of_readings}," in summary
        assert (
            summary.partition("typically ")[2].partition(",")[0].lstrip("0.123456789") == of_points
        )
