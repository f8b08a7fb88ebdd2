"""The instances of a benchmark, each under a name of its own."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dgcycle import datasets
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import read

Source: TypeAlias = Instance | str | os.PathLike[str]


def named_instances(
    sources: Iterable[Source] | Source, read_options: Mapping[str, Any]
) -> dict[str, Instance]:
    """Read every source now, so that a bad file is found before hours of solving."""
    if isinstance(sources, Instance | str | os.PathLike):
        sources = [sources]
    found = [entry for source in sources for entry in _opened(source, read_options)]
    if not found:
        raise InputError("a benchmark needs at least one instance")
    uses = Counter(name for name, _, _ in found)
    named: dict[str, Instance] = {}
    for name, folder, instance in found:
        stem = f"{folder}/{name}" if folder and uses[name] > 1 else name
        name, copies = stem, 1
        while name in named:
            copies += 1
            name = f"{stem} ({copies})"
        named[name] = instance
    return named


def fingerprint(instance: Instance) -> str:
    """A digest of all that a solver sees of an instance."""
    digest = hashlib.sha256(f"{instance.n} {instance.m} {instance.dim}".encode())
    for indices in (instance.edges, instance.anchor_indices):
        digest.update(np.asarray(indices, dtype="<i8").tobytes())
    for values in (instance.lower, instance.upper, instance.weights, instance.anchor_positions):
        digest.update(np.asarray(values, dtype="<f8").tobytes())
    known, box, chart = instance._placement
    for values in (*(known or ()), *([] if box is None else [box])):
        digest.update(np.asarray(values, dtype="<f8").tobytes())
    if chart:
        digest.update(chart.outward(np.zeros((1, instance.dim))).astype("<f8").tobytes())
    for restraint in instance.restraints:
        vertices = [instance.index(label) for label in restraint._labels()]
        digest.update(repr((restraint, vars(restraint), vertices)).encode())
    return f"sha256:{digest.hexdigest()[:16]}"


def _opened(source: Source, options: Mapping[str, Any]) -> Iterator[tuple[str, str, Instance]]:
    if isinstance(source, Instance):
        yield source.name or "instance", "", source
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"expected an Instance, a file or a name, not a {type(source).__name__}")
    elif source in ("paper", *datasets.PAPER_NAMES) and not Path(source).is_file():
        for name in datasets.PAPER_NAMES if source == "paper" else [str(source)]:
            yield name, "", datasets.load_paper(name)
    else:
        path = Path(source).absolute()
        instance = read(source, **options)
        yield instance.name or path.stem, path.parent.name, instance
