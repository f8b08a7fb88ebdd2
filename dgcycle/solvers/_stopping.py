"""When more starts are unlikely to help."""

from dgcycle.result import StartRecord
from dgcycle.solvers._protocols import Problem


def most_starts(problem: Problem) -> int:
    return 10


def enough_starts(problem: Problem, history: list[StartRecord], merits: list[float]) -> bool:
    return False
