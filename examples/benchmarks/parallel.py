"""How much faster two worker processes run 20 IPOPT starts of the cycle model than one does.

    python examples/benchmarks/parallel.py [FILE]

The instance is the paper's 2kxa unless a file is given. Run it on an idle machine.
"""

import argparse
import sys

import numpy as np
from _report import markdown, printed, publish

import dgcycle
from dgcycle.datasets import load_paper
from dgcycle.formulations import CycleFormulation
from dgcycle.solvers import Ipopt, Multistart


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    try:
        instance = dgcycle.read(arguments.file) if arguments.file else load_paper("2kxa")
    except dgcycle.DgcycleError as error:
        sys.exit(str(error))

    def solve(starts, jobs):
        strategy = Multistart(CycleFormulation(), Ipopt(), init="random", starts=starts)
        # With no tolerance, a lucky start does not end the run early.
        return dgcycle.solve(instance, strategy, seed=arguments.seed, tolerance=0, jobs=jobs)

    solve(1, 1)  # so that neither timing includes this process's imports
    results = {jobs: solve(arguments.starts, jobs) for jobs in (1, arguments.jobs)}
    one, many = results[1], results[arguments.jobs]
    rows = printed(
        (jobs, each.starts, f"{each.seconds:.1f}", f"{one.seconds / each.seconds:.2f}")
        for jobs, each in results.items()
    )
    if not np.array_equal(one.x, many.x):
        sys.exit("The coordinates differ between the two runs.")
    if not sys.argv[1:]:
        header = ["workers", "starts", "wall clock (s)", "speed-up"]
        publish("parallel", markdown(header, rows, "--:"))


if __name__ == "__main__":
    main()
