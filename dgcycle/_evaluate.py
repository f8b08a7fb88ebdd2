"""Judging coordinates that were found elsewhere."""

from typing import Any

import numpy as np

from dgcycle import metrics
from dgcycle._model._model import Model
from dgcycle._model._options import check_instance, model_of
from dgcycle._optimize._budget import Budget, Deadline
from dgcycle._solve import point_rows
from dgcycle._util._support import Floats
from dgcycle._util._wording import listed
from dgcycle.diagnostics._appraisal import appraised
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers._fitting import rough_model_fit
from dgcycle.solvers._matrix_free import solution_at
from dgcycle.solvers._programs._compiled import is_pyomo_model, solution_set_on

_FAR_BETTER = 0.5  # of the objective; fits under another weighting or loss come nearer than this
_NUDGE = 0.2  # typical lengths: no descent leaves points that are all in one place or one plane
_NO_FIT = (
    "these points are no fit: a descent from near them more than halves their objective. "
    "solve(start=...) goes on from them"
)


def evaluate(
    instance: Instance,
    points: Any,
    *,
    norm: str | None = None,
    tolerance: float | None = None,
    sigma: float | None = None,
    relative_sigma: float | None = None,
) -> Result:
    """Judge coordinates that another program found, as :func:`solve` judges its own.

    The result prints, plots and saves like any other. Its objective is the default strategy's,
    with no offset or scale.

    Parameters
    ----------
    instance : Instance
    points : mapping of label to position, array, pandas frame, Result or solved Pyomo model
        Every point but the anchors, which stay where the instance has them. A model gives its
        `x`, the points of its `y`, or what its formulation's ``to_points`` makes.
    norm : {"l2", "l1", "linf"}, optional
        In which lengths are measured. By default that of a model or a Result, and otherwise l2.
    tolerance, sigma, relative_sigma
        As for :func:`solve`.

    Examples
    --------
    >>> triangle = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
    >>> evaluate(triangle, {"a": (0, 0), "b": (3, 0), "c": (3, 4.5)}).lde
    0.5
    """
    check_instance(instance, "evaluate")
    fields: dict[str, Any] = {"method": "given"}
    if is_pyomo_model(points):
        found = solution_set_on(points, instance)
        points, norm = found.x, norm or found.norm
        fields |= {name: getattr(found, name) for name in ("y", "variables", "notes")}
    elif isinstance(points, Result):
        norm = norm or points.norm
        if points._corrections:
            raise InputError(
                f"evaluate judges plain lengths, and this result was fitted with "
                f"{points._corrections}: give its positions to judge them so, or solve(start=...)"
            )
    x, norm = point_rows(instance, points, "the answer"), norm or "l2"
    model = model_of(
        instance, near=x, tolerance=tolerance, sigma=sigma, relative_sigma=relative_sigma
    )
    x = _completed(model, x)
    solution = solution_at(model, x)
    squares = metrics.residuals(model.instance, x, norm=norm) ** 2
    result = Result(
        instance=model.instance,
        x=x,
        objective=solution.objective if norm == "l2" else float(model.instance.weights @ squares),
        tolerance=model.tolerance,
        norm=norm,
        _observed=solution.observed and solution.observed._replace(x=x),
        **fields,
    )
    if norm == "l2" and not result._within_tolerance and _is_far_from_a_fit(model, x):
        result = result._warned(_NO_FIT)._told(_flaw="solver")
    return appraised(result, model, Deadline())


def _completed(model: Model, x: Floats) -> Floats:
    """With any anchors that the points lack. They must keep to those, and to the box."""
    instance = model.instance
    x = np.where(np.isnan(x), instance._given, x)
    if (missing := np.isnan(x).any(axis=1)).any():
        raise InputError(
            f"the answer lacks {listed([instance.labels[i] for i in np.flatnonzero(missing)])}: "
            "solve(start=...) places the points that are missing"
        )
    allowed = x.clip(*instance._limits)
    for vertex, axis in np.argwhere(np.abs(x - allowed) > model.tolerance)[:1]:
        where = "outside the box" if model.free[vertex, axis] else "away from its known position"
        raise InputError(
            f"the answer has {instance.labels[vertex]!r} {where}: move it first, as with "
            "dgcycle.align, or evaluate an instance that does not say where its points lie"
        )
    return allowed


def _is_far_from_a_fit(model: Model, x: Floats) -> bool:
    """If so, its errors say nothing about the noise, or about where the data is wrong."""
    x, budget = model.inward(x), Budget(model.goal, np.random.default_rng(0), Deadline())
    parameters = model.parameters_at(x)
    goal = _FAR_BETTER * model.problem().at(x, parameters).value
    starts = x, model.inside(budget.rng.normal(x, _NUDGE))
    return any(rough_model_fit(model, at, parameters, budget).point.value < goal for at in starts)
