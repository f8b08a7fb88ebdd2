"""Several models in one file."""

import gzip
import os
from collections.abc import Iterator

import numpy as np

from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._formats import structures
from dgcycle.io._output import atomic_path, check_writable, output_format
from dgcycle.io._text.labels import csv_field
from dgcycle.io._text.spelling import rows
from dgcycle.result import Ensemble

_SEPARATORS = {"csv": ",", "tsv": "\t"}
_MOST_PDB_MODELS = 9999


def models_format(
    path: str | os.PathLike[str], instance: Instance | None = None, format: str | None = None
) -> str:
    """The format in which several models would be written; raises now what writing would."""
    check_writable(path, "result", instance, format=format)
    if (form := output_format(path, "result", format)) in ("json", "ampl"):
        raise InputError(f"{path}: this format holds one model: use .csv, .tsv, .xyz, .pdb or .cif")
    return form


def write_models(models: Ensemble, path: str | os.PathLike[str], format: str | None = None) -> None:
    form = models_format(path, models.instance, format)
    if form == "pdb" and len(models) > _MOST_PDB_MODELS:
        raise InputError(f"{path}: PDB numbers at most {_MOST_PDB_MODELS:,} models: write .cif")
    opener = gzip.open if os.fspath(path).lower().endswith(".gz") else open
    with atomic_path(path) as temporary, opener(temporary, "wb") as file:
        for chunk in _chunks(models, form):
            file.write(chunk.encode() if isinstance(chunk, str) else chunk)


def _chunks(models: Ensemble, form: str) -> Iterator[str | bytes]:
    instance, (count, n, dim) = models.instance, models.x.shape
    if form in _SEPARATORS:
        axes = "xyz"[:dim] if dim <= 3 else [f"x{axis + 1}" for axis in range(dim)]
        yield _SEPARATORS[form].join(["model", "label", *axes]) + "\n"
        names = [*map(str, range(1, count + 1)), *map(csv_field, instance.labels)]
        cells = np.indices((count, n)).reshape(2, -1).T + np.array([0, count])
        yield from rows(names, cells, list(models.x.reshape(-1, dim).T), _SEPARATORS[form])
        return
    x = np.pad(models.x, ((0, 0), (0, 0), (0, 3 - dim)))
    if form != "xyz":
        yield structures.structure_text(instance, x, form)
        return
    elements = structures.elements(instance)
    for number, frame in enumerate(x, 1):
        yield f"{n}\n{' '.join([*instance.name.split(), 'model', str(number)])}\n"
        yield from rows(elements, np.arange(n)[:, None], list(frame.T), " ")
