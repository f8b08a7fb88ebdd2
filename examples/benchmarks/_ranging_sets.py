"""The measured sets of ranges, each with the model that describes it."""

from typing import NamedTuple


class Recording(NamedTuple):
    folder: str
    dim: int
    anchors: str | None  # the file, which may hold heights too
    options: dict

    @property
    def name(self):
        return self.folder.rpartition("/")[2]

    @property
    def flags(self):
        flags = []
        for name, value in self.options.items():
            flags += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
        return flags


RADIOS = {"loss": "nlos", "fit_offset": True}
WIFI = {"loss": "nlos", "fit_scale": True}
WALK = WIFI | {"fit_offset": True, "sigma": 1, "relative_sigma": 0.1}
CHIRPS = {"loss": "cauchy", "offset_per": "target"}
RECORDINGS = [
    Recording("ranging/uwb-factory", 3, "heights.csv", {"loss": "nlos"}),
    Recording("ranging/uwb-room", 3, "heights.csv", RADIOS),
    Recording("ranging/uwb-corridor", 3, "heights.csv", RADIOS),
    Recording("ranging/sound-1", 3, None, CHIRPS),
    Recording("ranging/sound-6", 3, None, CHIRPS),
    Recording("ranging/wifi-walk", 3, "heights.csv", WALK),
    Recording("ranging/wifi-walk", 3, "heights.csv", WALK | {"box": "-45:7,0:25,:"}),
    Recording("ranging/wifi-office", 2, "anchors.csv", WIFI),
    Recording("ranging/wifi-power", 2, "anchors.csv", {"relative_sigma": 0.5}),
    Recording("ranging/uwb-campus", 2, None, RADIOS),
    Recording("ranging/uwb-parking", 2, None, RADIOS),
    Recording("uwb", 2, None, {"loss": "cauchy", "fit_offset": True}),
]
