"""The models among which `auto` chooses, as options and in words."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

# The keywords of `solve` that state each aspect of a model.
KEYWORDS = {
    "loss": ("loss",),
    "offsets": ("fit_offset", "offset_per"),
    "scale": ("fit_scale",),
    "knee": ("sigma", "relative_sigma"),
}
CHOOSABLE = tuple(name for names in KEYWORDS.values() for name in names)

_WORDS: dict[Any, str] = {
    "huber": "some large errors",
    "cauchy": "some wild readings",
    "nlos": "blocked paths",
    "shared": "one offset in all readings",
    "source": "an offset for each source",
    "target": "an offset for each target",
    "vertex": "an offset for each device",
    "scale": "one factor on all readings",
    "knee": "noise that grows with the distance",
}


class Candidate(NamedTuple):
    """Each field is one aspect, and its default is that of the plain model."""

    loss: str = "squared"
    offsets: str | None = None  # "shared", or as `offset_per`
    scale: bool = False
    knee: float | None = None  # the reading whose variance is twice that of the shortest

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Candidate":
        """Without any sigmas, which are then no aspect of it."""
        offsets = options.get("offset_per") or ("shared" if options.get("fit_offset") else None)
        return cls(options.get("loss") or "squared", offsets, bool(options.get("fit_scale")))

    def options(self, relative_sigma: float = 1.0) -> dict[str, Any]:
        """The keywords of `solve`, less those at their defaults."""
        options = {
            "loss": self.loss != "squared" and self.loss,
            "fit_offset": self.offsets == "shared",
            "offset_per": self.offsets != "shared" and self.offsets,
            "fit_scale": self.scale,
            "sigma": self.knee and two_digits(self.knee * relative_sigma),
            "relative_sigma": self.knee and two_digits(relative_sigma),
        }
        return {name: value for name, value in options.items() if value}

    def plainer(self, aspect: str) -> "Candidate":
        return self._replace(**{aspect: self._field_defaults[aspect]})

    @property
    def departures(self) -> dict[str, str]:
        """In words, each aspect in which it is not plain."""
        return {
            aspect: _WORDS[value if isinstance(value, str) else aspect]
            for aspect, value in self._asdict().items()
            if self != self.plainer(aspect)
        }


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _departures(options: Mapping[str, Any]) -> dict[str, str]:
    return Candidate.of(options)._replace(knee=options.get("relative_sigma")).departures


def words_for(options: Mapping[str, Any], stated: Mapping[str, Any] | None = None) -> str:
    given = _departures(stated or {})
    words = [
        own + " (as stated)" * (aspect in given) for aspect, own in _departures(options).items()
    ]
    return "; ".join(words) or "plain Gaussian noise"


def change_in_words(options: Mapping[str, Any], other: Mapping[str, Any]) -> str:
    """What the `other` model has or lacks."""
    old, new = _departures(options), _departures(other)
    changes = [f"without {words}" for aspect, words in old.items() if aspect not in new]
    changes += [
        f"with {words} {'instead' if aspect in old else 'too'}"
        for aspect, words in new.items()
        if words != old.get(aspect)
    ]
    return f"the same {' and '.join(changes)}" if old and new and changes else words_for(other)


def odds_in_words(logarithm: float) -> str:
    if logarithm > math.log(1e6):
        return "over a million"
    return f"{two_digits(math.exp(logarithm)):,g}"


def as_flags(options: Mapping[str, Any]) -> str:
    words = []
    for name, value in options.items():
        words.append(f"--{name.replace('_', '-')}")
        words += [] if value is True else [value if isinstance(value, str) else f"{value:.15g}"]
    return " ".join(words)
