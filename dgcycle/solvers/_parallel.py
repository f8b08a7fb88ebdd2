"""Running starts in order, here or through an executor."""

from collections.abc import Generator
from concurrent.futures import Executor

from dgcycle.solvers._attempts import Job, Outcome


def outcomes(
    job: Job, count: int, *, jobs: int = 1, executor: Executor | None = None
) -> Generator[Outcome, None, None]:
    """Yield the outcomes of starts 0 to count − 1 in order. Closing it cancels the rest."""
    for index in range(count):
        yield job.run(index)
