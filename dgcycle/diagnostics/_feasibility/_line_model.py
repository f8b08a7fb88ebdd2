"""The exact mixed-integer model, which decides small instances with K = 1 (NP-hard: Saxe)."""

import numpy as np

from dgcycle._util._support import Ints
from dgcycle._util._wording import listed
from dgcycle.diagnostics._feasibility._certificate import Certificate
from dgcycle.diagnostics._refit import realized_at
from dgcycle.errors import SolverError
from dgcycle.graph._arrays import groups
from dgcycle.graph._decomposition import block_of_edges
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Deadline, Multistart, Problem
from dgcycle.solvers._multistart import run

_MOST_EDGES = 2000
_SECONDS = 30.0  # without a time limit


def decide_on_line(
    result: Result, margin: float, deadline: Deadline
) -> tuple[Result, Certificate | None]:
    """Refute one of the blocks that the fit leaves violated, or else try to realize the whole."""
    instance = result.instance
    deadline = Deadline(deadline.remaining / 2 if np.isfinite(deadline.remaining) else _SECONDS)
    # One extra vertex joined to every anchor puts all paths between anchors in one block.
    anchors = instance.anchor_indices
    hub = np.column_stack([anchors, np.full(len(anchors), instance.n)])
    block = block_of_edges(instance.n + 1, np.vstack([instance.edges, hub]))[: instance.m]
    violated = np.abs(result.residuals) > result.tolerance
    for rows in sorted((rows for rows in groups(block) if violated[rows].any()), key=len):
        part = _restricted(instance, rows)
        answer = _solved(part, margin, deadline)
        if answer is not None and answer.status == "infeasible":
            ends = ([part.labels[end] for end in edge] for edge in part.edges.tolist())
            bounds = zip(ends, part.lower.tolist(), part.upper.tolist(), strict=True)
            return result, Certificate(
                kind="exact",
                vertices=part.labels,
                text=(
                    f"No choice of directions puts the {part.m:,} distances among "
                    f"{listed(part.labels)} on one line: the exact K = 1 model has no solution."
                ),
                distances=tuple((u, v, lower, upper) for (u, v), lower, upper in bounds),
            )
    answer = _solved(instance, result.tolerance, deadline)
    if answer is not None and answer.status == "realized":
        return realized_at(result, answer.x), None
    return result, None


def _solved(instance: Instance, tolerance: float, deadline: Deadline) -> Result | None:
    from dgcycle.formulations import by_name

    if instance.m > _MOST_EDGES or not (seconds := deadline.remaining):
        return None
    problem = Problem(instance=instance, tolerance=tolerance)
    try:
        strategy = Multistart(by_name("cycle-l1"), init="random", starts=1)
        return run(strategy, problem, seed=0, time_limit=seconds)
    except SolverError:
        return None


def _restricted(instance: Instance, rows: Ints) -> Instance:
    vertices, ends = np.unique(instance.edges[rows], return_inverse=True)
    labels = [instance.labels[vertex] for vertex in vertices]
    known = dict(
        zip(
            (instance.labels[at] for at in instance.anchor_indices),
            instance.anchor_positions,
            strict=True,
        )
    )
    return Instance(
        ends.reshape(-1, 2),
        lower=instance.lower[rows],
        upper=instance.upper[rows],
        dim=1,
        labels=labels,
        anchors={label: known[label] for label in labels if label in known},
    )
