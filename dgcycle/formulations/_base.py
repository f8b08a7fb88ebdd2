"""What every formulation shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.formulations import _pyomo as pyo
from dgcycle.formulations._components import add_anchors
from dgcycle.formulations._errors import corrections_of
from dgcycle.instance import Instance

# Solving a model takes some kilobytes for each.
_MAX_COORDINATES = 10_000_000
BOUNDED = "its bounds could cut off every solution"


class Origin(NamedTuple):
    """What a built model remembers of its making."""

    formulation: Formulation
    instance: Instance
    components: frozenset[str]
    constraints: int


class Formulation(ABC):
    """The base of the builders. Extend it, and write :meth:`define`, for a model of your own.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> class Quartic(Formulation):
    ...     def define(self, model, instance):
    ...         x = model.x = pyo.Var(model.V, model.K)
    ...         model.error = pyo.Objective(expr=sum(
    ...             (sum((x[i, k] - x[j, k]) ** 2 for k in model.K) - d**2) ** 2
    ...             for (i, j), d in zip(instance.edges, instance.distances)
    ...         ))
    >>> len(Quartic().build(Instance.from_edges([("a", "b", 1.0)], dim=2)).x)
    4
    """

    norm: str = "l2"
    """The norm in which the model measures lengths."""

    @property
    def name(self) -> str:
        """What results and tables call this formulation."""
        return type(self).__name__

    @property
    def _no_place_for_terms(self) -> str | None:
        """Why the model cannot hold more than lengths and anchors, unless it can."""
        return "it states only lengths and anchors"

    def build(self, instance: Instance) -> Any:
        """Return a plain Pyomo ``ConcreteModel`` of the instance, in the data's own units.

        Its sets ``V``, ``E`` and ``K`` count the vertices, the edges and the coordinates from
        0, in the order of ``instance.labels`` and ``instance.edges``.
        """
        from pyomo.common.gc_manager import PauseGC

        if not isinstance(instance, Instance):
            raise InputError(f"build takes an Instance, not a {type(instance).__name__}")
        if instance._placement.chart is not None:
            raise InputError(
                "a Pyomo formulation cannot take latitude and longitude, because a length on the "
                "ellipsoid has no formula: project the anchors, or use the default strategy"
            )
        if instance._tracks is not None:
            raise InputError(
                "a Pyomo formulation has a variable for each point, and --smooth one path for "
                "all the positions of a tag: use the default strategy"
            )
        if instance.observations:
            raise InputError(
                f"a Pyomo formulation cannot take observations ({instance._observation_kinds}), "
                "because their function is written for NumPy: use the default strategy, or add "
                "them to a model of the instance without them as Pyomo expressions"
            )
        if (terms := other_terms(instance)) and (cause := self._no_place_for_terms):
            raise InputError(
                f"the {self.name} formulation cannot take {terms}, because {cause}: use the edge, "
                "cycle or Eulerian one, or the default strategy"
            )
        unknowns = corrections_of(instance)
        if instance.lower.min(initial=0.0) < 0 and not (unknowns.fit_offset or unknowns.offset_per):
            raise InputError(
                "negative readings need an offset: pass the builder itself to `solve`, with "
                "fit_offset or offset_per"
            )
        if (size := max(instance.n, instance.m) * instance.dim) > _MAX_COORDINATES:
            raise InputError(
                f"a Pyomo model takes at most {_MAX_COORDINATES:,} coordinates (K times the edges "
                f"or vertices), and this instance has {size:,}: use the default strategy"
            )
        model = pyo.ConcreteModel(name=self.name)
        model.V = pyo.RangeSet(0, instance.n - 1, doc="vertices")
        model.E = pyo.RangeSet(0, instance.m - 1, doc="edges")
        model.K = pyo.RangeSet(0, instance.dim - 1, doc="coordinates")
        with PauseGC():
            self.define(model, instance)
            add_anchors(model, instance)
        model._origin = Origin(
            self, instance, frozenset(model.component_map()), model.nconstraints()
        )
        return model

    @abstractmethod
    def define(self, model: Any, instance: Instance) -> None:
        """Add the variables, the constraints and the objective to a model that has the sets.

        Points ``model.x[i, k]`` or edge vectors ``model.y[e, k]`` are read as such, and anchors
        are added to them afterwards. A model with neither needs :meth:`to_points`.
        """

    def initial_values(self, instance: Instance, x: Floats, y: Floats) -> dict[str, Floats]:
        """Where variables begin when a start has the points `x` and the edge vectors `y`.

        Each array is indexed like the variable that it is named after. One named after a
        constraint holds its multipliers at a realization. Other variables keep their values.
        """
        return {"x": x, "y": y}

    def to_points(self, instance: Instance, variables: Mapping[str, Any]) -> ArrayLike:
        """Write this to say how a solution becomes (n, K) points, if not through `x` or `y`.

        `variables` is as :attr:`dgcycle.Result.variables`. If the instance has anchors, the
        points are then moved rigidly onto them.
        """
        raise NotImplementedError


def other_terms(instance: Instance) -> str:
    """In words, all that a model must hold besides lengths and fixed anchors."""
    return ", ".join(filter(None, [*instance._other_terms, str(corrections_of(instance))]))


def check_switches(owner: object, *options: str) -> None:
    for option in options:
        if (value := getattr(owner, option)) not in (True, False):
            raise InputError(f"{option} must be True or False; got {value!r}")
