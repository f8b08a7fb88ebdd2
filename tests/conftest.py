import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from scipy.spatial.distance import cdist

from dgcycle import Instance

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real instances, which the project does not ship."""
    folder = os.environ.get("DGCYCLE_DATA")
    if not folder:
        pytest.skip("DGCYCLE_DATA does not name the folder of real instances")
    return Path(folder)


class Hall:
    """Anchors A0, A1, ... and tags 0, 1, ..., with every range between the two."""

    def __init__(self, seed=0, anchors=6, tags=5, dim=2):
        self.rng = rng = np.random.default_rng(seed)
        self.anchors, self.tags = rng.uniform(0, 10, (anchors, dim)), rng.uniform(1, 9, (tags, dim))
        self.names = [f"A{number}" for number in range(anchors)]

    @property
    def lengths(self):
        return cdist(self.anchors, self.tags)

    def instance(self, readings=None, known=None, *, anchored=True, **options):
        readings = self.lengths if readings is None else readings
        rows = [(self.names[a], tag, value) for (a, tag), value in np.ndenumerate(readings)]
        anchors = dict(zip(self.names, self.anchors, strict=True)) if anchored else {}
        dim = self.tags.shape[1]
        return Instance.from_edges(rows, dim=dim, anchors=anchors | (known or {}), **options)

    def found(self, result):
        return result.x[[result.instance.index(tag) for tag in range(len(self.tags))]]

    def error(self, result):
        return np.sqrt(((self.found(result) - self.tags) ** 2).sum(axis=1).mean())


@pytest.fixture(scope="session")
def hall():
    return Hall
