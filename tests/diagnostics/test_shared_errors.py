"""Errors that readings share, against the moves of fits that really have them."""

import numpy as np
import pytest

from dgcycle import InputError, solve, uncertainty


def noisy(room):
    return room.lengths + room.rng.normal(0, 0.002, room.lengths.shape)


def added(room, readings, **stated):
    result = solve(room.instance(readings), seed=0)
    rows = [result.instance.index(tag) for tag in range(len(room.tags))]
    return (uncertainty(result, **stated).covariance - uncertainty(result).covariance)[rows]


def move(room, readings, errors):
    before, after = (solve(room.instance(each), seed=0) for each in (readings, readings + errors))
    gaps = room.found(after) - room.found(before)
    return gaps[:, :, None] * gaps[:, None, :]


def test_a_scale(hall):
    readings = noisy(room := hall())
    expected = move(room, readings, 1e-3 * readings)
    assert added(room, readings, scale_sigma=1e-3) == pytest.approx(expected, rel=0.03, abs=1e-7)


def test_an_offset_of_each_device(hall):
    readings = noisy(room := hall(anchors=4, tags=2))
    devices = [*np.eye(4)[:, :, None], *np.eye(2)]
    expected = sum(move(room, readings, 0.005 * device) for device in devices)
    assert added(room, readings, offset_sigma=0.005) == pytest.approx(expected, rel=0.03, abs=1e-7)


def test_what_is_fitted_absorbs_a_stated_error(hall):
    result = solve((room := hall()).instance(noisy(room)), fit_scale=True, seed=0)
    assert uncertainty(result, scale_sigma=0.01).std == pytest.approx(uncertainty(result).std)


def test_without_anchors_a_scale_stretches_the_layout_about_its_middle(hall):
    room = hall(anchors=8, tags=8)
    result = solve(room.instance(noisy(room), anchored=False), seed=0)
    wide, narrow = uncertainty(result, scale_sigma=0.01), uncertainty(result)
    expected = 0.01 * np.abs(result.x - result.x.mean(axis=0))
    assert np.sqrt(wide.std**2 - narrow.std**2) == pytest.approx(expected, abs=1e-4)
    assert "--scale-sigma" in str(narrow.result)
    assert "--scale-sigma" not in str(wide.result)
    assert "known to 1%" in str(wide.result)


def test_a_model_that_nearly_ties_widens_the_bars_by_its_move(hall):
    room = hall(0, anchors=8, tags=6)
    readings = room.lengths + room.rng.normal(0, 0.02, room.lengths.shape)
    results = (solve(room.instance(readings + d), auto=True, seed=0) for d in np.arange(9) / 200)
    result = next(r for r in results if r.choice.lead < 1 and r.choice.runner_up)
    own, rival = (
        solve(result.instance, seed=0, **options)
        for options in (result.choice.options, result.choice.runner_up)
    )
    gained = (uncertainty(result).std ** 2 - uncertainty(own).std ** 2).sum()
    chance = 1 / (1 + np.exp(result.choice.lead))
    assert 0.5 < gained / (chance * ((rival.x - own.x) ** 2).sum()) < 2


@pytest.mark.parametrize("smooth", [False, True])
def test_only_errors_that_neighbours_share_widen_the_bars_of_a_point_with_many(hall, smooth):
    room = hall(anchors=300, tags=4)
    errors = room.rng.normal(0, 0.02, (300, 4))
    errors += smooth * 0.03 * np.sin(2 * room.anchors @ room.rng.normal(size=(2, 4)))
    stated = {"fit_offset": False, "fit_scale": False, "loss": "squared", "seed": 0}
    instance = room.instance(np.abs(room.lengths + errors))
    summary = str(solve(instance, auto=True, **stated))
    assert ("nearby readings share" in summary) == smooth


@pytest.mark.parametrize("value", [-1, np.nan, "much"])
def test_a_stated_error_is_a_number_that_is_not_negative(hall, value):
    with pytest.raises(InputError, match="scale_sigma"):
        uncertainty(solve(hall().instance(), seed=0), scale_sigma=value)
