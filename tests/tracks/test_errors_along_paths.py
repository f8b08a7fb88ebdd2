"""Error bars of smooth paths, against the errors that they really have."""

import numpy as np
import pytest

import dgcycle

CEILING = [(0, 0, 3), (20, 0, 3), (20, 12, 3), (0, 12, 3), (10, -1, 3), (10, 13, 3)]


def deviations(result):
    frame = dgcycle.uncertainty(result).result.to_pandas().dropna()
    return frame.time.to_numpy(dtype=float), np.hypot(frame.sx, frame.sy).to_numpy()


@pytest.mark.parametrize(
    ("dim", "lasting", "differences"),
    [(2, 0, False), (3, 0, True), (2, 0.1, False), (3, 0.1, True)],
)
def test_the_regions_hold_the_truth_as_often_as_they_say(walk, dim, lasting, differences):
    scenes = [walk(dim, lasting=lasting, seconds=80, seed=seed) for seed in range(5)]
    inside = [s.inside(s.solve(s.instance(differences=differences))) for s in scenes]
    assert 0.9 < np.mean(inside) < 0.985


def test_a_higher_rate_shrinks_only_the_errors_that_do_not_last(walk):
    def typical(rate, lasting):
        return np.median(deviations(walk(rate=rate, lasting=lasting).solve())[1])

    assert typical(320, 0.1) > 0.7 * typical(20, 0.1)
    assert typical(320, 0.0) < 0.4 * typical(20, 0.0)


def test_the_summary_says_how_long_errors_last(walk):
    assert "errors of a link that last" in str(walk(lasting=0.1).solve())
    assert "last" not in str(walk().solve())


def test_the_bars_widen_in_a_gap_and_hold_the_truth_there(walk):
    scene = walk()
    result = scene.solve(scene.instance(kept=np.abs(scene.times - 20) > 3), every=0.5)
    times, sizes = deviations(result)
    assert sizes[times == 20] > 8 * np.median(sizes)
    assert (np.diff(sizes[(times >= 17) & (times <= 19.5)]) > 0).all()
    assert scene.inside(result)[np.abs(times - 20) < 3].all()


def test_a_path_under_a_flat_ceiling_could_be_above_it(walk):
    scene = walk(3, anchors=CEILING, noise=0.02)
    result = scene.solve()
    errors = dgcycle.uncertainty(result)
    assert len(errors.ambiguous) > 0.95 * len(scene.times)
    for label, there in errors.alternatives.items():
        assert there == pytest.approx(result.positions[label] * (1, 1, -1) + (0, 0, 6), abs=0.1)
    assert "T from" in result.notes[0]


def test_only_the_stretch_that_hears_two_anchors_is_ambiguous(walk):
    scene = walk()
    heard = (scene.times < 15) | ((scene.times > 30) & (scene.anchor < 2))
    frame = scene.solve(scene.instance(kept=heard), error_bars=True).to_pandas().dropna()
    assert frame.ambiguous[frame.time > 30].all()
    assert not frame.ambiguous[frame.time < 15].any()


def test_a_short_spell_of_two_anchors_is_bridged(walk):
    scene = walk()
    heard = (np.abs(scene.times - 20) > 2) | (scene.anchor < 2)
    assert not dgcycle.uncertainty(scene.solve(scene.instance(kept=heard))).ambiguous


def test_a_point_that_a_straight_walk_places_could_be_on_either_side(walk):
    scene = walk(path=lambda t: np.column_stack([2 + 0.4 * t, 6 + 0 * t]))
    known = {name: at for name, at in scene.anchors.items() if name != "A5"}
    result = scene.solve(scene.instance(known=known), still=["A5"])
    assert dgcycle.uncertainty(result).ambiguous == ("A5",)


def test_one_anchor_leaves_a_path_free_to_turn(walk):
    scene = walk()
    instance = scene.instance(kept=scene.anchor == 0, known={"A0": (0, 0)})
    assert "free to turn" in "".join(scene.solve(instance).notes)


def test_an_offsets_deviation_is_its_scatter(walk):
    scenes = [walk(seconds=20, seed=seed) for seed in range(12)]
    results = [scene.solve(fit_offset=True) for scene in scenes]
    stated = np.mean([dgcycle.uncertainty(result)._spreads()[0] for result in results])
    assert stated == pytest.approx(np.std([result.offset for result in results]), rel=0.45)


def test_offsets_that_only_sums_determine_are_said_to_be(walk):
    assert "only their sums" in "".join(walk().solve(offset_per="vertex").notes)


def test_a_devices_stated_offset_does_not_average_out(walk):
    result = walk().solve()
    assert np.median(dgcycle.uncertainty(result, offset_sigma=0.3).std) > 0.12
    assert np.median(dgcycle.uncertainty(result).std) < 0.03
