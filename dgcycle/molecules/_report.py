"""A protein's ordered backbone, and what spectroscopists report (Montelione and others, 2013)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from dgcycle._results._comparison import superposed
from dgcycle._terms._chirality import dihedral_angles
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._util._geometry import edge_lengths, rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import counted, span
from dgcycle.graph._arrays import mask_of, pair_keys
from dgcycle.instance import Instance
from dgcycle.restraints import SummedDistance, Torsion, Volume
from dgcycle.result import Result

_COLUMNS = ("chain", "residue_number", "insertion_code", "residue", "atom", "element")
_ORDERED = 1.8  # S(φ) + S(ψ), from the order parameters of Hyberts and others (1992)
# A helix on a loose linker has ordered angles too. So a residue is dropped if its spread is over
# this many times the median, within these limits in Å.
_STRAYS, _ALWAYS_CLOSE, _NEVER_CLOSE = 3.0, 1.5, 4.0
_TRIMMINGS, _FEWEST = 5, 3


def is_protein(instance: Instance) -> bool:
    """Whether it has restraints, and is made of whole residues."""
    if not instance.restraints or instance.dim != 3 or set(_COLUMNS) - instance.attributes.keys():
        return False
    return all({"N", "CA", "C"} <= atoms.keys() for atoms in _residues(instance).values())


class Backbone:
    def __init__(self, instance: Instance) -> None:
        residues = _residues(instance)
        self.chains = [chain for chain, *_ in residues]
        self.codes = [f"{number}{insertion}" for _, number, insertion, _ in residues]
        self.names = [f"{c}:{name}{n}{i}".removeprefix(":") for c, n, i, name in residues]
        self.atoms: Ints = np.array(
            [[atoms[name] for name in ("N", "CA", "C")] for atoms in residues.values()]
        )
        self.residue_of = np.empty(instance.n, dtype=np.intp)
        for number, atoms in enumerate(residues.values()):
            self.residue_of[list(atoms.values())] = number
        self.heavy: Mask = ~np.isin(instance.attributes["element"], ("H", "Q"))
        peptides = np.column_stack([self.atoms[:-1, 2], self.atoms[1:, 0]])
        # Whether each residue but the last is bonded to the next.
        self.bonded = np.isin(
            pair_keys(instance.n, peptides), pair_keys(instance.n, instance.edges)
        )

    def well_ordered(self, x: Floats) -> Mask:
        """Among the models `x`, which need not be superposed. None is, if too few are."""
        links = np.flatnonzero(self.bonded)
        here, after = self.atoms[links], self.atoms[links + 1]
        order = np.zeros(len(self.atoms))
        order[links] += _order_parameters(x, np.column_stack([here, after[:, 0]]))
        order[links + 1] += _order_parameters(x, np.column_stack([here[:, 2], after]))
        candidates = core = order >= _ORDERED
        if candidates.sum() < _FEWEST:
            return np.zeros(len(order), dtype=bool)
        for _ in range(_TRIMMINGS):  # fitting the better half settles on the largest rigid part
            spread = self.spread(_fitted(x, self.atoms[core].ravel()))
            middle = np.median(spread[candidates])
            core = candidates & (spread <= middle)
        kept = candidates & (spread <= np.clip(_STRAYS * middle, _ALWAYS_CLOSE, _NEVER_CLOSE))
        return kept & (kept.sum() >= _FEWEST)

    def spread(self, x: Floats) -> Floats:
        """Of each residue's N, CA and C, among superposed models."""
        return np.sqrt(x[:, self.atoms].var(axis=0).sum(axis=2).mean(axis=1))

    def ranges(self, chosen: Mask) -> list[str]:
        """As "A:3-20"."""
        ranges = []
        for (chain, wanted), run in groupby(
            range(len(chosen)), key=lambda number: (self.chains[number], chosen[number])
        ):
            codes = [self.codes[number] for number in run]
            if wanted:
                span = "-".join(dict.fromkeys([codes[0], codes[-1]]))
                ranges.append(f"{chain}:{span}".removeprefix(":"))
        return ranges


def _residues(instance: Instance) -> dict[tuple, dict[str, int]]:
    """In the order of the sequence, whatever that of the vertices."""
    residues: dict[tuple, dict[str, int]] = {}
    columns: Sequence[tuple] = [instance.attributes[name] for name in _COLUMNS[:-1]]
    for vertex, (*residue, atom) in enumerate(zip(*columns, strict=True)):
        residues.setdefault(tuple(residue), {})[atom] = vertex
    return dict(sorted(residues.items()))


def _order_parameters(x: Floats, vertices: Ints) -> Floats:
    return np.abs(np.mean([np.exp(1j * dihedral_angles(one, vertices)) for one in x], axis=0))


def _fitted(x: Floats, guides: Ints) -> Floats:
    motions = (rigid_motion(one[guides], x[0, guides], reflection=False) for one in x)
    return np.array([one @ turn + shift for one, (turn, shift) in zip(x, motions, strict=True)])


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
_LONGEST_BOND = 2.06  # Å: a disulphide is shorter, and two heavy atoms at an angle are further
_CLASH = 0.4  # Å by which two heavy atoms overlap
_STRAINED_BOND, _CONFLICT = 0.1, 0.7  # Å
_SHOWN = 5


class Report:
    """It superposes the `models` on the backbone of their well-ordered residues."""

    def __init__(self, models: Sequence[Result]) -> None:
        self._instance = instance = models[0].instance
        self.backbone = backbone = Backbone(instance)
        self.ordered = backbone.well_ordered(np.array([model.x for model in models]))
        self.ordered &= len(models) > 1
        guides = backbone.atoms[self.ordered] if self.ordered.any() else backbone.atoms
        self.guides = guides
        self.models = superposed(models, mask_of(instance.n, guides))
        x = np.array([model.x for model in self.models])
        self.spread = backbone.spread(x)
        violations = np.array([model.violations for model in self.models])
        measured = {kind: self._measured(kind) for kind in _KINDS}
        heavy = (
            backbone.heavy
            & mask_of(len(backbone.atoms), backbone.residue_of[guides])[backbone.residue_of]
        )
        self.fields: dict[str, Any] = {
            "residues": len(backbone.atoms),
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
            "backbone_rmsd": _rmsd_to_mean(x, guides.ravel()),
            "heavy_atom_rmsd": _rmsd_to_mean(x, heavy),
            "residue_spread": dict(zip(backbone.names, self.spread.tolist(), strict=True)),
            "geometry": self._geometry(violations),
        }

    def rows(self) -> tuple[tuple[str, str], ...]:
        fields, instance, count = self.fields, self._instance, len(self.models)
        restraints, geometry = fields["restraints"], fields["geometry"]
        atoms = sum(element != "Q" for element in instance.attributes["element"])
        chains = counted(len(set(self.backbone.chains)), "chain")
        size = f"{counted(fields['residues'], 'residue')} in {chains}, {atoms:,} atoms"
        ranges = ", ".join(f"{restraints[name]:,} {name}" for name in _RANGES if restraints[name])
        distances = counted(restraints["distance"], "distance") + f" ({ranges})" * bool(ranges)
        worst = fields["violated_in_most_models"]
        return (
            ("models", f"{count:,}, of objective {span([m.objective for m in self.models])}"),
            ("protein", f"{instance.name}: {size}".removeprefix(": ")),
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
                f"{sum(geometry['inverted_centres']) or 'no'} inverted centres; "
                f"{np.mean(geometry['clashes']):.1f} clashes a model",
            ),
        )

    def notes(self, *, finished: bool = True) -> tuple[str, ...]:
        geometry, notes = self.fields["geometry"], []
        faults = zip(geometry["bond_error"], geometry["inverted_centres"], strict=True)
        unsound = [
            str(number)
            for number, (bond, inverted) in enumerate(faults, 1)
            if inverted or bond > _STRAINED_BOND
        ]
        if unsound:
            notes.append(
                f"do not use model {', '.join(unsound)}: a centre is inverted, or a bond is over "
                f"{_STRAINED_BOND} Å off"
            )
        least = min(self.fields["violations"]["distance"]["largest"])
        if finished and least > _CONFLICT:
            notes.append(
                f"every model violates some distance by {least:.1f} Å or more: restraints may "
                "contradict each other, so check the assignment of the most violated"
            )
        return tuple(notes)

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

    def _geometry(self, violations: Floats) -> dict[str, list[Any]]:
        instance, heavy = self._instance, self.backbone.heavy
        bonds = heavy[instance.edges].all(axis=1) & (instance.distances < _LONGEST_BOND)
        margins = np.array([_margin_of_hand(each) for each in instance.restraints])
        return {
            "bond_error": [float(np.abs(m.residuals[bonds]).max(initial=0.0)) for m in self.models],
            "inverted_centres": (violations >= margins).sum(axis=1).tolist(),
            "clashes": [self._clashes(model.x) for model in self.models],
        }

    def _clashes(self, x: Floats) -> int:
        scale, count = self._instance.scale, 0
        for spheres in RestraintTerms.of(self._instance).spheres:
            pairs, least = spheres.near(x / scale, 0.0)
            deep = least * scale - edge_lengths(x, pairs) > _CLASH
            count += int((deep & self.backbone.heavy[pairs].all(axis=1)).sum())
        return count


def _margin_of_hand(restraint: Any) -> float:
    """The violation at which a volume changes sign."""
    if isinstance(restraint, Volume) and (margin := max(restraint.lower, -restraint.upper)) > 0:
        return margin
    return np.inf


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
