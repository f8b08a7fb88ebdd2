"""How long a full CSV matrix takes to read, beside numpy.loadtxt with Instance.from_matrix.

python examples/benchmarks/reading.py

It rewrites docs/_generated/reading.md.
"""

import tempfile
from pathlib import Path

import numpy as np
from _report import markdown, printed, publish, timed
from scipy.spatial.distance import pdist, squareform

import dgcycle

CASES = [(700, "%.6f", False), (3000, "%.0f", False), (3000, "%.6f", False), (3000, "%.6f", True)]
CASES += [(3000, "%.18e", False)]
REPEATS = 3


def save(path, n, spelling, labelled):
    grid = squareform(pdist(np.random.default_rng(0).random((n, 2)) * 1e6))
    row = ",".join([spelling] * n) + "\n"
    with path.open("w") as file:
        file.write("".join(f",p{at}" for at in range(n)) + "\n" if labelled else "")
        for at, values in enumerate(grid):
            file.write(f"p{at}," * labelled + row % tuple(values))


def with_numpy(path, n, labelled):
    skipped = {"skiprows": 1, "usecols": range(1, n + 1)} if labelled else {}
    return dgcycle.Instance.from_matrix(np.loadtxt(path, delimiter=",", **skipped), dim=2)


def rows():
    with tempfile.TemporaryDirectory() as folder:
        for n, spelling, labelled in CASES:
            save(path := Path(folder, "matrix.csv"), n, spelling, labelled)
            ours = theirs = np.inf
            for _ in range(REPEATS):  # in turns, as the machine's speed drifts
                instance, took = timed(dgcycle.read, path, dim=2)
                ours = min(ours, took)
                expected, took = timed(with_numpy, path, n, labelled)
                theirs = min(theirs, took)
            np.testing.assert_array_equal(instance.distances, expected.distances)
            case = f"{n:,} × {n:,}, `{spelling}`" + ", with labels" * labelled
            yield case, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"


if __name__ == "__main__":
    header = ["matrix", "`dgcycle.read` (s)", "`numpy.loadtxt` and `from_matrix` (s)", "ratio"]
    publish("reading", markdown(header, printed(rows()), "--:"))
