"""The measured sets of ranges, each with the model that was picked with its survey in view."""

from typing import NamedTuple

RADIOS = {"loss": "nlos", "fit_offset": True}
WIFI = {"loss": "nlos", "fit_scale": True}
WALK = WIFI | {"fit_offset": True, "sigma": 1, "relative_sigma": 0.1}
CHIRPS = {"loss": "cauchy", "offset_per": "target"}
# What a user might state of such devices. The sizes come from uwb-campus and sound-1.
SHARED_ERRORS = {
    "uwb": {"scale_sigma": 0.01, "offset_sigma": 0.03},
    "sound": {"scale_sigma": 0.01, "offset_sigma": 0.02},
}


class Recording(NamedTuple):
    folder: str
    dim: int
    anchors: str | None  # the file, which may hold heights too
    options: dict
    in_tuning: bool = False  # whether it was in view while the constants of `auto` were chosen

    @property
    def name(self):
        return self.folder.rpartition("/")[2]

    @property
    def shared_errors(self):
        return SHARED_ERRORS.get(self.name.partition("-")[0], {})


RECORDINGS = [
    Recording("ranging/uwb-factory", 3, "heights.csv", {"loss": "nlos"}, in_tuning=True),
    Recording("ranging/uwb-room", 3, "heights.csv", RADIOS),
    Recording("ranging/uwb-campus", 2, None, RADIOS, in_tuning=True),
    Recording("ranging/uwb-parking", 2, None, RADIOS),
    Recording("uwb", 2, None, {"loss": "cauchy", "fit_offset": True}),
    Recording("ranging/sound-1", 3, None, CHIRPS, in_tuning=True),
    Recording("ranging/sound-6", 3, None, CHIRPS),
    Recording("ranging/wifi-walk", 3, "heights.csv", WALK, in_tuning=True),
    Recording("ranging/wifi-office", 2, "anchors.csv", WIFI),
    Recording("ranging/wifi-power", 2, "anchors.csv", {"relative_sigma": 0.5}, in_tuning=True),
    Recording("ranging/uwb-corridor", 3, "heights.csv", RADIOS),
]
