import numpy as np
import pytest

from dgcycle.plotting import plot_realization, plot_result

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def no_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_path_is_drawn_from_above_with_names_time_and_direction(walk, dim, differences):
    scene = walk(dim, seconds=20)
    instance = scene.instance(kept=np.abs(scene.times - 10) > 1.5, differences=differences)
    result = scene.solve(instance, error_bars=True, every=0.5)
    figure = plot_result(result)
    figure.canvas.draw()
    plan, bar, residuals, heights = figure.axes
    assert {text.get_text() for text in plan.texts} == {*scene.anchors, "T"}
    assert bar.get_ylabel().startswith("seconds after 0.0")
    path, gap, arrows = (np.array(lines.get_segments()) for lines in plan.collections[:3])
    assert path[0, 0] == pytest.approx(scene.truth([0])[0, :2], abs=0.2)
    assert gap[len(gap) // 2, 0] == pytest.approx(scene.truth([10])[0, :2], abs=0.7)
    for left, tip, right in arrows:
        now = np.linalg.norm(
            scene.truth(times := np.arange(200) / 10)[:, :2] - tip, axis=1
        ).argmin()
        heading = np.diff(scene.truth([times[now], times[now] + 0.1]), axis=0)[0, :2]
        assert (tip - (left + right) / 2) @ heading > 0
    assert heights.get_ylabel().startswith("xyz"[dim - 1])
    assert ("difference" in residuals.get_xlabel()) == differences


def test_solid_axes_show_the_path_in_space(walk):
    ax = pyplot.figure().add_subplot(projection="3d")
    plot_realization(walk(3, seconds=10).solve(error_bars=True), ax=ax).figure.canvas.draw()
    assert ax.get_zlabel() == "z"
