"""Made-up logs of a tag among anchors that are polled in turn, with the true path."""

from dataclasses import dataclass
from io import StringIO

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

import dgcycle

HALL = [
    (0, 0, 0.3),
    (10, 0, 4),
    (20, 0, 0.3),
    (20, 6, 4),
    (20, 12, 0.3),
    (10, 12, 4),
    (0, 12, 0.3),
    (0, 6, 4),
]


def loops(rng, seconds):
    """Sums of slow waves."""
    periods, phases = rng.uniform(12, 45, (2, 3)), rng.uniform(0, 2 * np.pi, (2, 3))
    return lambda t: np.sin(2 * np.pi * t[:, None, None] / periods + phases).mean(axis=1)


def wandering(rng, seconds):
    """White acceleration, less the drift that would take it out of the hall."""
    grid = np.arange(-1, seconds + 1, 0.02)
    speeds = rng.normal(0, 0.1 * 0.02**0.5, (len(grid), 3)).cumsum(axis=0)
    x = cumulative_trapezoid(speeds, grid, axis=0, initial=0)
    marks = np.linspace(0, len(grid) - 1, int(seconds / 12) + 2).astype(int)
    return CubicSpline(grid, x - CubicSpline(grid[marks], x[marks])(grid))


def errands(rng, seconds):
    """Straight runs between stops."""
    stops = rng.uniform(-1, 1, (int(seconds / 12) + 2, 3))

    def path(t):
        leg, share = np.divmod(t.clip(0) / 12, 1)
        eased = (1 - np.cos(np.pi * np.minimum(share / 0.6, 1)))[:, None] / 2
        return stops[leg.astype(int)] * (1 - eased) + stops[leg.astype(int) + 1] * eased

    return path


@dataclass(frozen=True)
class Scene:
    path: object = loops
    dim: int = 2
    rate: float = 40.0  # readings a second
    seconds: float = 120.0
    noise: float = 0.1
    lasting: float = 0.0  # the size of each link's slow error
    lasts: float = 3.0  # seconds
    wild: float = 0.0  # the share of readings that are metres off
    differences: bool = False
    gap: tuple = (0, 0)
    anchors: int = 8

    def log(self, seed):
        """As text, with the anchors and a function for the true positions."""
        rng = np.random.default_rng(seed)
        anchors = np.array(HALL, dtype=float)[:: len(HALL) // self.anchors, : self.dim]
        shape = self.path(rng, self.seconds)

        def truth(t):
            return ((10, 6, 2) + (7, 4, 1) * shape(np.asarray(t)))[:, : self.dim]

        count = int(self.rate * self.seconds)
        times = ((np.arange(count) + rng.uniform(0, 0.6, count)) / self.rate).round(5)
        second = np.arange(count) % len(anchors)
        first = np.roll(np.arange(len(anchors)), 1)[second]
        keep = np.exp(-1 / (self.rate * self.lasts))
        shocks = rng.normal(size=(count, len(anchors))) * np.sqrt(1 - keep**2)
        shocks[0] = rng.normal(size=len(anchors))
        ranges = np.linalg.norm(truth(times)[:, None] - anchors, axis=2)
        ranges += self.lasting * lfilter([1], [1, -keep], shocks, axis=0)
        values = ranges[np.arange(count), second] + rng.normal(0, self.noise, count)
        values += (rng.random(count) < self.wild) * rng.exponential(3, count)
        if self.differences:
            values -= ranges[np.arange(count), first]
        else:
            values = np.abs(values)
        ends = [
            f"A{a},A{b}" if self.differences else f"A{b}"
            for a, b in zip(first, second, strict=True)
        ]
        heard = (times < self.gap[0]) | (times >= self.gap[1])
        rows = (f"{times[row]},T,{ends[row]},{values[row]:.3f}" for row in np.flatnonzero(heard))
        header = "time,tag," + ("first,second,difference" if self.differences else "anchor,range")
        named = {f"A{number}": at for number, at in enumerate(anchors)}
        return "\n".join([header, *rows]), named, truth

    def instance(self, seed):
        text, anchors, truth = self.log(seed)
        return dgcycle.read(StringIO(text), dim=self.dim, by="time").with_anchors(anchors), truth


SCENES = {
    "loops": Scene(),
    "loops in space": Scene(dim=3),
    "loops, 4 anchors, 5 readings a second": Scene(anchors=4, rate=5),
    "white acceleration": Scene(wandering),
    "white acceleration in space, with a gap of 8 s": Scene(wandering, dim=3, gap=(50, 58)),
    "errands": Scene(errands),
    "errands, 5% wild": Scene(errands, wild=0.05),
    "lasting errors": Scene(noise=0.05, lasting=0.1),
    "lasting errors, 400 readings a second": Scene(noise=0.05, lasting=0.1, rate=400),
    "lasting errors in space, 5% wild": Scene(wandering, dim=3, lasting=0.1, wild=0.05),
    "lasting errors, 4 anchors": Scene(errands, anchors=4, lasting=0.1, lasts=10),
    "differences": Scene(differences=True),
    "differences in space, lasting errors": Scene(errands, dim=3, differences=True, lasting=0.1),
}
