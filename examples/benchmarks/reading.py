"""How long a full CSV matrix takes to read, beside numpy.loadtxt with Instance.from_matrix.

python examples/benchmarks/reading.py

It rewrites docs/_generated/reading.md.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist, squareform

import dgcycle

TABLE = Path(__file__).parents[2] / "docs" / "_generated" / "reading.md"
CASES = [(700, "%.6f", False), (3000, "%.0f", False), (3000, "%.6f", False), (3000, "%.6f", True)]
CASES += [(3000, "%.18e", False)]
REPEATS = 3


def seconds(work, *arguments, **options):
    began = time.process_time()
    instance = work(*arguments, **options)
    return time.process_time() - began, instance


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


def main():
    lines = ["| matrix | `dgcycle.read` | `numpy.loadtxt` and `from_matrix` | ratio |"]
    lines.append("|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for n, spelling, labelled in CASES:
            save(path := Path(folder, "matrix.csv"), n, spelling, labelled)
            ours = theirs = np.inf
            for _ in range(REPEATS):  # in turns, as the machine's speed drifts
                took, instance = seconds(dgcycle.read, path, dim=2)
                ours = min(ours, took)
                took, expected = seconds(with_numpy, path, n, labelled)
                theirs = min(theirs, took)
            np.testing.assert_array_equal(instance.distances, expected.distances)
            case = f"{n:,} × {n:,}, `{spelling}`" + ", with labels" * labelled
            lines.append(f"| {case} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |")
            print(lines[-1], flush=True)
    TABLE.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
