"""What a check returns, and how it is shown."""

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from html import escape
from typing import Any

from dgcycle._results._error_bars import Uncertainty
from dgcycle._results._fit_summary import verdict
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._util._wording import listed, shown
from dgcycle.diagnostics._feasibility._certificate import Certificate, plain
from dgcycle.result import Result

_WORDS = {True: "yes", False: "no", None: "not decided"}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Report:
    """The findings of :func:`~dgcycle.check`. A verdict of None means "not decided"."""

    feasible: bool | None
    """True only with a realization in `result`, and False only with a `certificate`. Where sigmas
    are stated, a fit within five of them is a realization."""
    certificate: Certificate | None
    proof_tolerance: float
    """How far off a proof allows each distance to be."""
    unique: bool | None
    """Whether there is only one realization: in the anchors' frame, or else up to moving and
    mirroring the whole."""
    reason: str
    """What the verdict on uniqueness rests on."""
    undetermined: tuple[Hashable, ...]
    """The labels not shown to be fixed, relative to the anchors or else to the largest
    uniquely determined part."""
    components: int
    degrees_of_freedom: int | None
    """Independent motions that change the shape, for generic points. Here and in the next two
    fields every edge counts as one length, and the anchors as one rigid body. They speak of the
    graph of distances alone, and along only those axes that are not known of every vertex."""
    locally_rigid: bool | None
    globally_rigid: bool | None
    error_probability: float
    """A bound on the chance that a random rank test made the graph seem less rigid than it is.
    A verdict of rigid is certain."""
    result: Result
    """The realization, or else the best fit, that was examined."""
    _by_sigmas: bool = False  # whether stated sigmas set how far off each distance may be
    _beyond_the_graph: bool = False  # whether the model has more than generic rigidity can see
    _errors: Uncertainty | None = None

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain JSON values."""
        instance, errors = self.result.instance, self._errors
        tested = errors and errors.p_value is not None
        return {
            "feasible": self.feasible,
            "certificate": None if self.certificate is None else self.certificate.to_dict(),
            "unique": self.unique,
            "undetermined": [plain(label) for label in self.undetermined],
            "reason": self.reason,
            "components": self.components,
            "degrees_of_freedom": self.degrees_of_freedom,
            "locally_rigid": self.locally_rigid,
            "globally_rigid": self.globally_rigid,
            "error_probability": self.error_probability,
            "n": instance.n,
            "m": instance.m,
            "dim": instance.dim,
            "lde": self.result.lde,
            "tolerance": self.result.tolerance,
            "proof_tolerance": self.proof_tolerance,
            **({"sigma0": errors.sigma0, "p_value": errors.p_value} if errors and tested else {}),
        }

    def __str__(self) -> str:
        lines = (
            textwrap.fill(
                text,
                100,
                initial_indent=f"{name:<14}",
                subsequent_indent=" " * 14,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for name, text in self._rows()
        )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return (
            f"Report(feasible={self.feasible}, unique={self.unique}, "
            f"undetermined={len(self.undetermined)} of {self.result.instance.n})"
        )

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left; vertical-align: top"'
        rows = (
            f"<tr><th {cell}>{name}</th><td {cell}>{escape(text)}</td></tr>"
            for name, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"

    def _rows(self) -> list[tuple[str, str]]:
        result, instance = self.result, self.result.instance
        anchors = len(instance.anchor_indices)
        size = f"n = {instance.n:,}, m = {instance.m:,}, K = {instance.dim}"
        size += f", anchors = {anchors:,}" * bool(anchors) + f", components = {self.components:,}"
        size = ", ".join([size, *instance._other_terms])
        allowed, off_by = f"tolerance {result.tolerance:.3g}", f"{self.proof_tolerance:.3g}"
        if self._by_sigmas:
            off_by = f"{OUTLIER_DEVIATIONS:g} standard deviations"
            allowed += f", or {off_by} if that is more"
        others = result._restraint_errors.max(initial=0.0), result._observation_error
        fit = f"largest error {max(result.lde, *others):.3g} ({allowed})"
        if instance.readings > instance.m:
            fit += ", once each pair's repeated readings are merged"
        evidence = {
            True: f"a realization was found, with {fit}",
            False: f"not even with each distance off by {off_by}",
            None: f"no proof was found, and the best fit has {fit}",
        }
        rows = [
            ("instance", f"{shown(instance.name)}: {size}" if instance.name else size),
            ("feasible", f"{_WORDS[self.feasible]}: {evidence[self.feasible]}"),
        ]
        if self.certificate is not None:
            rows.append(("certificate", f"{self.certificate.kind}: {self.certificate}"))
        if self._errors and (words := verdict(self._errors)):
            rows.append(("fit", words))
        rows.append(("unique", f"{_WORDS[self.unique]}: {self.reason}"))
        if self.undetermined:
            base = "the anchors" if anchors else "the largest determined part"
            count = f"{len(self.undetermined):,} of {instance.n:,}"
            rows.append(
                ("undetermined", f"{count}, relative to {base}: {listed(self.undetermined)}")
            )
        freedom = _WORDS[None] if self.degrees_of_freedom is None else self.degrees_of_freedom
        doubt = f"at most {self.error_probability:.1g}" if self.error_probability else "0"
        if not instance.m and instance.observations:
            return rows
        generic = (
            f"local: {_WORDS[self.locally_rigid]}; global: {_WORDS[self.globally_rigid]}; "
            f"internal degrees of freedom: {freedom} (for generic points"
            + ", with intervals taken as exact" * instance.has_intervals
            + ", by the distances alone" * self._beyond_the_graph
            + f"; chance of error {doubt})"
        )
        return [*rows, ("rigidity", generic)]
