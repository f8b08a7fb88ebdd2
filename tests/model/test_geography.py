"""Latitude and longitude, against pyproj's own geodesics and Earth-centred coordinates."""

from io import StringIO

import numpy as np
import pytest

import dgcycle
from dgcycle import InputError, Instance, solve
from dgcycle.io import read_points

pyproj = pytest.importorskip("pyproj")
EARTH = pyproj.Geod(ellps="WGS84")


def points(header, rows, **options):
    lines = [",".join(map(str, [label, *row])) for label, row in rows.items()]
    return read_points(StringIO("\n".join([f"name,{header}", *lines])), **options)


def around(latitude, longitude, reach, count=4):
    places = [
        EARTH.fwd(longitude, latitude, 20 + 83 * k, reach * (1 + k / 5)) for k in range(count)
    ]
    return {f"A{k}": (lat, lon) for k, (lon, lat, _) in enumerate(places)}


@pytest.mark.parametrize("reach", [30, 2e5, 6e6])
@pytest.mark.parametrize("place", [(48.1, 11.5), (-17, 179.9999), (89.9, -60)])
def test_distances_run_along_the_ground_at_any_range(place, reach):
    anchors, (lon, lat, _) = around(*place, reach), EARTH.fwd(*place[::-1], 100, reach / 2)
    rows = [(name, "T", EARTH.inv(*at[::-1], lon, lat)[2]) for name, at in anchors.items()]
    instance = Instance.from_edges(rows, dim=2, anchors=points("latitude,longitude", anchors))
    found = solve(instance, seed=0).positions
    assert EARTH.inv(*found["T"][::-1], lon, lat)[2] < 1e-4
    assert found["A0"] == pytest.approx(anchors["A0"], abs=1e-9)


def test_with_heights_they_are_straight_lines_in_the_unit_of_their_file():
    to_space = pyproj.Transformer.from_crs(4979, 4978).transform
    anchors = {k: (*at, 900.0 * int(k[1])) for k, at in around(46, 8, 5e4).items()}
    tag = (46.1, 8.2, 2500.0)
    lengths = {
        k: np.linalg.norm(np.subtract(to_space(*at), to_space(*tag))) for k, at in anchors.items()
    }
    text = "from,to,range (km)\n" + "".join(f"{k},T,{d / 1e3}\n" for k, d in lengths.items())
    instance = dgcycle.read(StringIO(text), dim=3)
    rows = {k: (lon, lat, h) for k, (lat, lon, h) in anchors.items()} | {"T": ("", "", 2500)}
    result = solve(
        instance.with_anchors(points("lon,lat,alt (m)", rows, instance=instance)), seed=0
    )
    assert result.positions["T"] == pytest.approx([8.2, 46.1, 2.5], abs=1e-8)
    with pytest.raises(InputError, match="heights need a unit"):
        points("lon,lat,alt", rows, instance=instance)


def test_error_bars_are_in_metres_east_and_north_of_each_point():
    tag = (60.0, 40.0)
    azimuths, sigmas = [0, 180, 90], [1.0, 1.0, 5.0]
    ends = [
        EARTH.fwd(*tag[::-1], azimuth, reach)
        for azimuth, reach in zip(azimuths, [1e5, 2e6, 5e6], strict=True)
    ]
    rows = [(k, "T", EARTH.inv(*end[:2], *tag[::-1])[2]) for k, end in enumerate(ends)]
    anchors = points("lon,lat", {k: end[:2] for k, end in enumerate(ends)})
    result = solve(Instance.from_edges(rows, dim=2, anchors=anchors, sigmas=sigmas), seed=0)
    std = dgcycle.uncertainty(result).std[result.instance.index("T")]
    assert std == pytest.approx([5, np.sqrt(0.5)], rel=1e-4)


@pytest.mark.parametrize(
    "cells", ["-33.51,151.2", "33.51 S,151.2°E", "S 33°30.6',E 151°12'", "33 30 36 S,151:12:00"]
)
def test_spellings_of_angles(cells):
    assert points("Lat,Long", {"a": [cells]})["a"] == pytest.approx([-33.51, 151.2])


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("lat,lon", "151.2,-33.5", "line 2: the latitude 151.2"),
        ("lat,lon", "33.5 E,151.2", "line 2: '33.5 E' is not a latitude"),
        ("lat,lon,height", "33.5,,4", "line 2: latitude and longitude must both"),
        ("lat (rad),lon (rad)", "0.5,0.2", "must hold degrees"),
    ],
)
def test_bad_angles(header, cells, message):
    with pytest.raises(InputError, match=message):
        points(header, {"a": [cells]})


def test_a_frame_goes_in_and_comes_out_in_degrees():
    pandas = pytest.importorskip("pandas")
    anchors, tag = around(48, 11, 500), (48.001, 11.002)
    frame = pandas.DataFrame(anchors, index=["lat", "lon"]).T[["lon", "lat"]]
    rows = [(name, "T", EARTH.inv(*at[::-1], *tag[::-1])[2]) for name, at in anchors.items()]
    result = solve(Instance.from_edges(rows, dim=2).with_anchors(frame), seed=0)
    assert list(result.to_pandas()) == ["longitude", "latitude"]
    assert result.to_pandas().loc["T"].tolist() == pytest.approx(tag[::-1], abs=1e-9)
    north = EARTH.fwd(*tag[::-1], 0, 3)[:2]
    assert result.rmsd({"T": north}) == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("seed", [0, 2, 16, 34, 51, 73])
def test_a_receiver_of_satellites_is_on_the_ground_below_them(seed):
    rng, pandas = np.random.default_rng(seed), pytest.importorskip("pandas")
    place, count = np.array([rng.uniform(-70, 70), rng.uniform(-180, 180), 500]), rng.integers(4, 8)
    latitudes = np.clip(place[0] + rng.uniform(-50, 50, count), -89, 89)
    longitudes = (place[1] + rng.uniform(-60, 60, count) + 180) % 360 - 180
    sky = pandas.DataFrame({"lat": latitudes, "lon": longitudes, "height": 2.02e7})
    to_space = pyproj.Transformer.from_crs(4979, 4978).transform
    ranges = np.linalg.norm(np.transpose(to_space(*sky.to_numpy().T)) - to_space(*place), axis=1)
    rows = [(at, "R", length) for at, length in enumerate(ranges)]
    result = dgcycle.solve(dgcycle.Instance.from_edges(rows, dim=3, anchors=sky), seed=0)
    assert (np.abs(result.positions["R"] - place) < [1e-3, 1e-3, 100]).all()
    assert dgcycle.uncertainty(result).ambiguous == ()
