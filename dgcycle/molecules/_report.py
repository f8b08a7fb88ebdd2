"""What spectroscopists report of a molecule's models (Montelione and others)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from dgcycle._results._comparison import superposed
from dgcycle._results._excerpts import Excerpt, first_of, fixed_cells
from dgcycle._results._tables import sides_of
from dgcycle._results._verdict import Verdict
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import counted, span, titled
from dgcycle.graph._arrays import mask_of
from dgcycle.molecules._topology import FLAT, Backbone, Hands, are_bonds, is_built, is_molecule
from dgcycle.restraints import SummedDistance, Torsion
from dgcycle.result import Ensemble, Result


class _Kind(NamedTuple):
    name: str
    restraint: type
    unit: str
    sizes: tuple[float, ...]  # the limits of the classes of violation, as in wwPDB's reports
    notable: float  # a violation past this counts toward "violated in most models"


_KINDS = (
    _Kind("distance", SummedDistance, " Å", (0.1, 0.2, 0.5), 0.2),
    _Kind("dihedral", Torsion, "°", (1.0, 10.0), 5.0),
)
_RANGES = ("intraresidue", "sequential", "medium", "long", "interchain")
_MEDIUM = 4  # residues apart, at most
_BRIDGEABLE = 5.0  # Å between two Cβ: a disulphide holds them 3.5 to 4.5 apart
_CLASH = 0.4  # Å by which two heavy atoms overlap
_STRAINED_BOND, _CONFLICT = 0.1, 0.7  # Å
_SHOWN = 5
_OF_THE_SEARCH = ("starts", "seconds", "seed", "notes")


class Report:
    """It superposes the `models` on the backbone of their well-ordered residues."""

    def __init__(self, models: Sequence[Result]) -> None:
        self._instance = instance = models[0].instance
        self.backbone = backbone = Backbone(instance)
        self.ordered = backbone.well_ordered(np.array([model.x for model in models]))
        self.ordered &= len(models) > 1
        choices = self.ordered, backbone.polymer, ~backbone.polymer
        fitted = next(residues for residues in choices if residues.any())
        self.guides = guides = backbone.atoms(fitted)
        self.models = superposed(models, mask_of(instance.n, guides))
        x = np.array([model.x for model in self.models])
        self.spread = backbone.spread(x)
        violations = np.array([model.violations for model in self.models])
        measured = {kind: self._measured(kind) for kind in _KINDS}
        heavy = backbone.heavy & fitted[backbone.residue_of]
        self.fields: dict[str, Any] = {
            "residues": len(backbone.names),
            "restraints": {kind.name: len(numbers) for kind, numbers in measured.items()}
            | self._by_range(measured[_KINDS[0]]),
            "violations": {
                kind.name: _statistics(kind, violations[:, numbers])
                for kind, numbers in measured.items()
            },
            "violated_in_most_models": [
                entry
                for kind, numbers in measured.items()
                for entry in self._persistent(kind, numbers, violations[:, numbers])
            ],
            "well_ordered": backbone.ranges(self.ordered),
            "backbone_rmsd": _rmsd_to_mean(x, guides),
            "heavy_atom_rmsd": _rmsd_to_mean(x, heavy),
            "residue_spread": dict(zip(backbone.names, self.spread.tolist(), strict=True)),
            "geometry": self._geometry(),
        }

    def rows(self) -> tuple[tuple[str, str], ...]:
        fields, instance, count = self.fields, self._instance, len(self.models)
        restraints, geometry = fields["restraints"], fields["geometry"]
        atoms = sum(element != "Q" for element in instance.attributes["element"])
        chains = counted(len(set(self.backbone.chains)), "chain")
        size = f"{counted(fields['residues'], 'residue')} in {chains}, {atoms:,} atoms"
        ranges = ", ".join(f"{restraints[name]:,} {name}" for name in _RANGES if restraints[name])
        distances = counted(restraints["distance"], "distance") + f" ({ranges})" * bool(ranges)
        worst, flat = fields["violated_in_most_models"], sum(geometry["flat_centres"])
        nearly = f", and {flat} nearly flat" * bool(flat)
        what = "protein" if self.backbone.peptide.all() else "molecule"
        return (
            ("models", f"{count:,}, of objective {span([m.objective for m in self.models])}"),
            (what, f"{instance.name}: {size}".removeprefix(": ")),
            ("read as", str(instance._how_read or "")),
            ("restraints", f"{distances}, {counted(restraints['dihedral'], 'dihedral angle')}"),
            *(
                (f"{kind.name}s", _violations_in_words(kind, fields["violations"][kind.name]))
                for kind in _KINDS
                if restraints[kind.name]
            ),
            *(("violated", _entry_in_words(entry, count)) for entry in worst[:_SHOWN]),
            ("violated", f"and {len(worst) - _SHOWN} more: see --json" * (len(worst) > _SHOWN)),
            ("violated", "no restraint in most models" * (not worst and count > 1)),
            *self._order_rows(),
            (
                "geometry",
                f"bonds within {max(geometry['bond_error']):.3f} Å; "
                f"{sum(geometry['inverted_centres']) or 'no'} inverted centres{nearly}; "
                f"{np.mean(geometry['clashes']):.1f} clashes a model",
            ),
        )

    def _unsound(self) -> list[str]:
        geometry = self.fields["geometry"]
        faults = (geometry[name] for name in ("bond_error", "inverted_centres", "flat_centres"))
        return [
            str(number)
            for number, (bond, inverted, flat) in enumerate(zip(*faults, strict=True), 1)
            if inverted or flat or bond > _STRAINED_BOND
        ]

    def notes(self, *, finished: bool = True) -> tuple[str, ...]:
        notes = []
        if unsound := self._unsound():
            notes.append(
                f"do not use model {', '.join(unsound)}: a centre is inverted or nearly flat, or a "
                f"bond is over {_STRAINED_BOND} Å off"
            )
        least = min(self.fields["violations"]["distance"]["largest"])
        if finished and least > _CONFLICT:
            notes.append(
                f"every model violates some distance by {least:.1f} Å or more: restraints may "
                "contradict each other, so check the assignment of the most violated"
            )
        if len(self.models) > 1 and (pairs := self._touching_thiols()):
            links = " ".join(f"--link {first}-{second}" for first, second in pairs)
            notes.append(f"free cysteines touch in most models: if they are bonded, add {links}")
        return tuple(notes)

    def verdict(self) -> Verdict:
        fields, count = self.fields, len(self.models)
        findings = [f"{counted(count, 'model')} of {counted(fields['residues'], 'residue')}"]
        if count > 1 and self.ordered.any():
            findings.append(
                f"{self.ordered.sum():,} are well ordered, with a backbone RMSD to the mean of "
                f"{np.mean(fields['backbone_rmsd']):.2f} Å"
            )
        doubts = ["no residue is well ordered"] * (count > 1 and not self.ordered.any())
        broken, where = len(fields["violated_in_most_models"]), " in most models" * (count > 1)
        how_many = (
            counted(broken, "restraint is", "restraints are") if broken else "no restraint is"
        )
        (doubts if broken else findings).append(f"{how_many} violated{where}")
        if unsound := self._unsound():
            doubts.append(f"{counted(len(unsound), 'model has', 'models have')} unsound geometry")
        return Verdict(findings, doubts)

    def excerpts(self, most_residues: int, most: int) -> list[Excerpt]:
        """The tables of a report: its suspects are restraints, and its points are residues."""
        return [self._models(most), self._violated(most), self._residues(most_residues)]

    def _models(self, most: int) -> Excerpt:
        geometry, violations = self.fields["geometry"], self.fields["violations"]
        figures: dict[str, Any] = {"model": (range(1, len(self.models) + 1), 0)}
        figures["objective"] = [model.objective for model in self.models], 2
        for kind in (kind for kind in _KINDS if self.fields["restraints"][kind.name]):
            name = titled(f"largest {kind.name} violation", kind.unit.strip())
            figures[name] = violations[kind.name]["largest"], 2
        if len(self.models) > 1:
            figures["backbone RMSD to the mean (Å)"] = self.fields["backbone_rmsd"], 2
        figures["inverted centres"] = geometry["inverted_centres"], 0
        figures["clashes"] = geometry["clashes"], 0
        columns = {k: fixed_cells(np.array(own[:most]), n) for k, (own, n) in figures.items()}
        return Excerpt("Models", first_of(most, len(self.models), "models"), columns, ())

    def _violated(self, most: int) -> Excerpt:
        violations, found = np.array([model.violations for model in self.models]), []
        for kind in _KINDS:
            for number in self._measured(kind):
                if count := int(((sizes := violations[:, number]) > kind.notable).sum()):
                    found.append((count, sizes.mean() / kind.notable, number, kind))
        rows = [
            (
                (restraint := self._instance.restraints[number]).name,
                *sides_of(restraint),
                f"{count} of {len(self.models)}",
                f"{violations[:, number].mean():.2f}{kind.unit}",
                f"{violations[:, number].max():.2f}{kind.unit}",
            )
            for count, _, number, kind in sorted(found, reverse=True)[:most]
        ]
        names = ("restraint", "from", "to", "models", "mean", "largest")
        limits = " or ".join(f"{kind.notable:g}{kind.unit}" for kind in _KINDS)
        remark = f"{counted(len(found), 'restraint is', 'restraints are')} over {limits} off in "
        remark += "some model." + f" These are the worst {most}." * (len(found) > most)
        columns = {name: [row[at] for row in rows] for at, name in enumerate(names)}
        return Excerpt("Suspect restraints", remark, columns, names[:3])

    def _residues(self, most: int) -> Excerpt:
        x = self.models[0].x[atoms := self.backbone.frames[:most, 1]]
        columns = {"atom": [str(self._instance.labels[atom]) for atom in atoms]}
        columns |= {f"{axis} (Å)": fixed_cells(x[:, at], 2) for at, axis in enumerate("xyz")}
        if len(self.models) > 1:
            columns["backbone spread (Å)"] = fixed_cells(self.spread[:most], 2)
            columns["note"] = ["" if ordered else "not ordered" for ordered in self.ordered[:most]]
        remark = "One atom of each, in the best model. " + first_of(
            most, len(self.spread), "residues"
        )
        return Excerpt("Residues", remark.strip(), columns, ("atom", "note"))

    def _touching_thiols(self) -> list[tuple[str, str]]:
        """XPLOR's users state disulphides in a file that is not among the restraints."""
        instance, known = self._instance, set(self._instance.labels)
        thiols = [
            label.removesuffix("SG")
            for label in map(str, instance.labels)
            if label.endswith(":SG") and {label[:-2] + "HG", label[:-2] + "CB"} <= known
        ]
        if not thiols:
            return []
        x = np.array([m.x[[instance.index(each + "CB") for each in thiols]] for m in self.models])
        apart = np.median(np.linalg.norm(x[:, :, None] - x[:, None], axis=3), axis=0)
        close = [p for p in combinations(range(len(thiols)), 2) if apart[p] < _BRIDGEABLE]
        pairs: list[tuple[int, int]] = []
        for pair in sorted(close, key=apart.__getitem__):
            pairs += [pair] * all({*pair}.isdisjoint(other) for other in pairs)
        return [(thiols[first] + "SG", thiols[second] + "SG") for first, second in pairs]

    def _order_rows(self) -> list[tuple[str, str]]:
        if len(self.models) == 1:
            return [("ordered", "one model cannot tell: use --models 20")]
        fields, count = self.fields, int(self.ordered.sum())
        backbone, heavy = (np.mean(fields[f"{part}_rmsd"]) for part in ("backbone", "heavy_atom"))
        over = "the ordered residues" if count else "all residues"
        return [
            ("ordered", f"{', '.join(fields['well_ordered']) or 'none'} ({count:,} residues)"),
            (
                "spread",
                f"RMSD to the mean of {over}: backbone {backbone:.2f} Å, heavy atoms {heavy:.2f} Å",
            ),
        ]

    def _measured(self, kind: _Kind) -> list[int]:
        """Those of chemistry have no name."""
        return [
            number
            for number, each in enumerate(self._instance.restraints)
            if each.name and all(isinstance(leaf, kind.restraint) for leaf in each._leaves())
        ]

    def _by_range(self, numbers: list[int]) -> dict[str, int]:
        """An ambiguous restraint counts at its shortest range."""
        instance, backbone = self._instance, self.backbone
        residue_of = dict(zip(instance.labels, backbone.residue_of.tolist(), strict=True))

        def rank(first: int, second: int) -> int:
            gap = abs(first - second)
            apart = backbone.chains[first] != backbone.chains[second]
            return 4 if apart else min(gap, 2) + (gap > _MEDIUM)

        counts = Counter(
            min(
                rank(residue_of[first], residue_of[second])
                for leaf in instance.restraints[number]._leaves()
                for first, second in leaf.pairs
            )
            for number in numbers
        )
        return {name: counts[number] for number, name in enumerate(_RANGES)}

    def _persistent(self, kind: _Kind, numbers: list[int], sizes: Floats) -> list[dict[str, Any]]:
        counts, means = (sizes > kind.notable).sum(axis=0), sizes.mean(axis=0)
        return [
            {
                "restraint": (restraint := self._instance.restraints[numbers[at]]).name,
                "kind": kind.name,
                "atoms": list(dict.fromkeys(restraint._labels())),
                "models": int(counts[at]),
                "mean": float(means[at]),
                "largest": float(sizes[:, at].max()),
            }
            for at in np.argsort(-means, kind="stable").tolist()
            if 2 * counts[at] > len(sizes)
        ]

    def _geometry(self) -> dict[str, list[Any]]:
        bonds, hands = are_bonds(self._instance), Hands.of(self._instance)
        inverted = [hands.below(0, model.x) for model in self.models]
        return {
            "bond_error": [float(np.abs(m.residuals[bonds]).max(initial=0.0)) for m in self.models],
            "inverted_centres": inverted,
            "flat_centres": [
                hands.below(FLAT, model.x) - count
                for model, count in zip(self.models, inverted, strict=True)
            ],
            "clashes": [self._clashes(model.x) for model in self.models],
        }

    def _clashes(self, x: Floats) -> int:
        scale, count = self._instance.scale, 0
        for spheres in RestraintTerms.of(self._instance).spheres:
            pairs, least = spheres.near(x / scale, 0.0)
            deep = least * scale - edge_lengths(x, pairs) > _CLASH
            count += int((deep & self.backbone.heavy[pairs].all(axis=1)).sum())
        return count


def as_reported(found: Result | Ensemble) -> Result | Ensemble:
    """A molecule's saved models with their report. Even one is reported as an ensemble."""
    if isinstance(found, Result) and is_built(found.instance):
        figures: dict[str, Any] = {name: getattr(found, name) for name in _OF_THE_SEARCH}
        found = Ensemble(_models=(found,), stop_reason=found.stop_reason or "models", **figures)
    if isinstance(found, Ensemble) and found._report is None and is_molecule(found.instance):
        return replace(found, _report=Report(found._models))
    return found


def _rmsd_to_mean(x: Floats, atoms: Ints | Mask) -> list[float]:
    gaps = x[:, atoms] - x[:, atoms].mean(axis=0)
    return np.sqrt((gaps**2).sum(axis=2).mean(axis=1)).tolist()


def _statistics(kind: _Kind, sizes: Floats) -> dict[str, Any]:
    """Each figure is a list, with an entry for each model."""
    classes = {}
    for low, high in pairwise([*kind.sizes, np.inf]):
        name = f"{low:g}-{high:g}" if high < np.inf else f"over {low:g}"
        classes[name] = ((sizes > low) & (sizes <= high)).sum(axis=1).tolist()
    return {
        "by_size": classes,
        "largest": sizes.max(axis=1, initial=0.0).tolist(),
        "rms": np.sqrt((sizes**2).sum(axis=1) / max(sizes.shape[1], 1)).tolist(),
    }


def _violations_in_words(kind: _Kind, figures: dict[str, Any]) -> str:
    classes = (f"{name}{kind.unit}: {np.mean(n):.1f}" for name, n in figures["by_size"].items())
    return (
        f"violations a model, {', '.join(classes)}; largest {max(figures['largest']):.2f}"
        f"{kind.unit}, RMS {np.mean(figures['rms']):.3f}{kind.unit}"
    )


def _entry_in_words(entry: dict[str, Any], models: int) -> str:
    unit = next(kind.unit for kind in _KINDS if kind.name == entry["kind"])
    residues: dict[str, list[str]] = {}
    for label in entry["atoms"]:
        residue, _, atom = str(label).rpartition(":")
        residues.setdefault(residue, []).append(atom)
    atoms = ", ".join(f"{residue} {'/'.join(names)}" for residue, names in residues.items())
    return (
        f"{entry['restraint']} ({atoms}) in {entry['models']} of {models}, "
        f"by {entry['mean']:.2f}{unit} on average"
    )
