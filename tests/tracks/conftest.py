from io import StringIO

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import chi2

import dgcycle

CORNERS = [(0, 0, 0.3), (20, 0, 4), (20, 12, 0.3), (0, 12, 4), (10, -1, 0.3), (10, 13, 4)]


def figure_of_eight(t):
    return np.column_stack(
        [10 + 7 * np.cos(t / 5), 6 + 3.5 * np.sin(t / 2.5), 1.5 + 0.5 * np.sin(t / 4)]
    )


class Walk:
    """A tag T among anchors A0, A1, ..., which it polls in turn."""

    def __init__(
        self,
        dim=2,
        *,
        path=figure_of_eight,
        anchors=CORNERS,
        rate=20,
        seconds=40,
        noise=0.05,
        lasting=0.0,
        seed=0,
    ):
        self.rng, self.dim, self._path = np.random.default_rng(seed), dim, path
        self.places = np.array(anchors, dtype=float)[:, :dim]
        self.anchors = {f"A{number}": at for number, at in enumerate(self.places)}
        rows = np.arange(rate * seconds)
        self.times = ((rows + self.rng.uniform(0, 0.5, len(rows))) / rate).round(4)
        self.anchor = rows % len(anchors)
        self.before = (self.anchor - 1) % len(anchors)
        ranges = np.linalg.norm(self.truth(self.times)[:, None] - self.places, axis=2)
        keep = np.exp(-1 / (2 * rate))  # a link's error lasts 2 s
        shocks = self.rng.normal(0, lasting * np.sqrt(1 - keep**2), ranges.shape)
        ranges += lfilter([1], [1, -keep], shocks, axis=0)
        self.ranges = ranges[rows, self.anchor] + self.rng.normal(0, noise, len(rows))
        self.differences = self.ranges - ranges[rows, self.before]

    def truth(self, times):
        return self._path(np.asarray(times, dtype=float))[:, : self.dim]

    def rows(self, values=None, *, times=None, kept=slice(None), tag="T", differences=False):
        values = (self.differences if differences else self.ranges) if values is None else values
        firsts = [f"A{first}," * differences for first in self.before]
        cells = zip(
            self.times if times is None else times, firsts, self.anchor, values, strict=True
        )
        return np.array([f"{t},{tag},{a}A{b},{value:.10g}" for t, a, b, value in cells])[kept]

    def text(self, *arguments, more=(), time="time", **options):
        names = "first,second,difference" if options.get("differences") else "anchor,range"
        return "\n".join([f"{time},tag,{names}", *self.rows(*arguments, **options), *more])

    def instance(self, *arguments, known=None, time="time", signed=False, **options):
        text = StringIO(self.text(*arguments, time=time, **options))
        instance = dgcycle.read(text, dim=self.dim, by=time, signed=signed)
        return instance.with_anchors(self.anchors if known is None else known)

    def solve(self, instance=None, **options):
        return dgcycle.solve(instance or self.instance(), smooth=True, seed=0, **options)

    def errors(self, result, tag="T"):
        frame = result.to_pandas().query("tag == @tag")
        return frame.iloc[:, : self.dim].to_numpy() - self.truth(frame.time)

    def error(self, result, tag="T"):
        return np.sqrt((self.errors(result, tag) ** 2).sum(axis=1).mean())

    def inside(self, result):
        """For each listed position, whether its 95% region holds the truth."""
        vertices = list(map(result.instance.index, result.to_pandas().query("tag == 'T'").index))
        covariance, errors = dgcycle.uncertainty(result).covariance[vertices], self.errors(result)
        sizes = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariance), errors)
        return sizes < chi2.ppf(0.95, self.dim)


@pytest.fixture(scope="session")
def walk():
    pytest.importorskip("pandas")
    return Walk
