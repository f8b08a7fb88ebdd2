"""Results, ensembles and instances to files."""

import gzip
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dgcycle._results._comparison import in_frame_of
from dgcycle._results._tables import Table, Texts, point_table, reading_table
from dgcycle._util._support import Floats
from dgcycle.errors import DataWarning, InputError
from dgcycle.instance import Instance
from dgcycle.io._formats import structures
from dgcycle.io._formats.ampl import ampl_token
from dgcycle.io._formats.saved_result import ensemble_text, result_text
from dgcycle.io._output import atomic_path, check_writable, output_format
from dgcycle.io._text.bulk import encoded_names, mixed_rows, rows
from dgcycle.io._text.labels import csv_field, is_integer
from dgcycle.result import Ensemble, Result

_SEPARATORS = {"csv": ",", "tsv": "\t"}

_MOST_PDB_MODELS = 9999


def write(
    value: Instance | Result | Ensemble, path: str | os.PathLike[str], *, format: str | None = None
) -> None:
    """Write a result or an instance. The file is replaced whole, or not at all.

    Parameters
    ----------
    value : Result, Instance or Ensemble
        A result goes to ``.csv``, ``.tsv``, ``.xyz``, ``.dat`` (AMPL), ``.pdb``, ``.cif``, or
        ``.json``, which :func:`dgcycle.load_result` loads back whole. An instance goes to
        ``.csv``, ``.tsv``, ``.dat`` or ``.dgsol``. An ensemble goes where a result does, but for
        ``.dat``, and :func:`dgcycle.io.load_ensemble` loads its ``.json``.
    path : path
        Its extension chooses the format. A further ``.gz`` compresses the file.
    format : str, optional
        Overrides the extension: ``csv``, ``tsv``, ``xyz``, ``ampl``, ``pdb``, ``mmcif``,
        ``json`` or ``dgsol``.

    Warns
    -----
    DataWarning
        If the format has no place for part of an instance, such as its anchors.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "edges.csv")
    ...     write(Instance.from_edges([("a", "=1+1", 2.5)], dim=1), path)
    ...     print(path.read_text(), end="")
    source,target,distance
    a,'=1+1,2.5
    """
    if isinstance(value, Ensemble):
        write_models(value, path, format)
        return
    if not isinstance(value, Instance | Result):
        raise InputError(f"write takes a Result or an Instance first, not {type(value).__name__}")
    kind, instance = (
        ("result", value.instance) if isinstance(value, Result) else ("instance", value)
    )
    check_writable(path, kind, instance, format=format)
    form = output_format(path, kind, format)
    if isinstance(value, Result):
        chunks, losses = _result_chunks(value, form), []
        if instance._placement.chart and form not in ("json", *_SEPARATORS):
            losses = ["latitude and longitude, only lengths east and north: write .csv"]
        if instance._tracks is not None and form not in ("json", *_SEPARATORS):
            losses.append("the columns tag and time: write .csv")
        if value._unplaced and form not in ("json", *_SEPARATORS):
            losses.append(f"which points have no place ({len(value._unplaced):,}): write .csv")
    else:
        chunks, losses = _instance_chunks(value, form), _losses(value, form)
    if losses:
        warnings.warn(f"{path} does not keep {'; '.join(losses)}", DataWarning, stacklevel=2)
    _save(chunks, path)


def _result_chunks(result: Result, form: str) -> Iterator[str | bytes]:
    if form == "json":
        yield result_text(result)
        return
    instance, x = result.instance, result.x
    if form in ("pdb", "mmcif") or instance.attributes.keys() & {"atom", "element"}:
        x = _on_reference(result)
    each = np.arange(instance.n)[:, None]
    if form in _SEPARATORS:
        moved = result if x is result.x else replace(result, x=x)
        yield from _point_tables([moved], form, numbered=False)
    elif form == "ampl":
        yield f"param chi : {' '.join(str(axis + 1) for axis in range(instance.dim))} :=\n"
        yield from rows(list(map(ampl_token, instance.labels)), each, list(x.T), " ")
        yield ";\n"
    else:
        x = np.pad(x, ((0, 0), (0, 3 - instance.dim)))
        if form == "xyz":
            yield f"{instance.n}\n{' '.join(instance.name.split())}\n"
            yield from rows(structures.elements(instance), each, list(x.T), " ")
        else:
            yield structures.structure_text(instance, x, form)


def _point_tables(models: Sequence[Result], form: str, *, numbered: bool) -> Iterator[bytes]:
    nan = "" if any(model._unplaced for model in models) else "nan"
    # A result that was saved with no origin keeps the columns that its release gave it.
    with_ellipses = models[0]._origin is None or bool(models[0]._origin.software)
    tables = (point_table(model, with_ellipses=with_ellipses) for model in models)
    return _table_chunks(tables, form, numbered=numbered, nan=nan)


def _table_chunks(
    tables: Iterable[Table], form: str, *, numbered: bool, nan: str
) -> Iterator[bytes]:
    """One table, or if `numbered` one for each model, under one header."""
    known: dict[str, tuple[Any, Any]] = {}  # models share their labels

    def prepared(name: str, column: Any) -> Any:
        if not isinstance(column, Texts):
            return column
        if name not in known or known[name][0] is not column.values:
            spell = str if column.verbatim else csv_field
            cells = ("" if cell is None else spell(cell) for cell in column.values)
            known[name] = column.values, encoded_names(cells)
        return known[name][1], column.which

    for number, table in enumerate(tables, 1):
        if number == 1:
            yield (_SEPARATORS[form].join(["model"] * numbered + [*table]) + "\n").encode()
        columns = [prepared(*column) for column in table.items()]
        count = len(next(column for column in columns if not isinstance(column, tuple)))
        yield from mixed_rows(
            [np.full(count, number)] * numbered + columns, _SEPARATORS[form], nan=nan
        )


def write_residuals(found: Result | Ensemble, path: str | os.PathLike[str]) -> None:
    """A row for each reading, and of an ensemble for each model too."""
    tables = map(reading_table, found if isinstance(found, Ensemble) else [found])
    form, numbered = output_format(path, "residual"), isinstance(found, Ensemble)
    _save(_table_chunks(tables, form, numbered=numbered, nan=""), path)


def _save(chunks: Iterable[str | bytes], path: str | os.PathLike[str]) -> None:
    opener = gzip.open if os.fspath(path).lower().endswith(".gz") else open
    with atomic_path(path) as temporary, opener(temporary, "wb") as file:
        for chunk in chunks:
            file.write(chunk.encode() if isinstance(chunk, str) else chunk)


def _on_reference(result: Result) -> Floats:
    instance = result.instance
    framed = len(instance.anchor_indices) or instance._placement or instance.observations
    if instance.reference is None or framed or result.norm != "l2":
        return result.x
    return in_frame_of(result, instance.reference).x


def _instance_chunks(instance: Instance, form: str) -> Iterator[str | bytes]:
    edges, lower, upper = instance.edges, instance.lower, instance.upper
    if form in _SEPARATORS:
        columns = (
            {"lower": lower, "upper": upper} if instance.has_intervals else {"distance": lower}
        )
        if (instance.weights != 1).any():
            columns["weight"] = instance.weights
        yield _SEPARATORS[form].join(["source", "target", *columns]) + "\n"
        names = list(map(csv_field, instance.labels))
        yield from rows(names, edges, list(columns.values()), _SEPARATORS[form], infinity="")
    elif form == "ampl":
        exact = lower == upper
        values = [np.where(exact, lower, 0.0), np.ones(instance.m, dtype=np.int8)]
        values += [lower, upper] if instance.has_intervals else []
        yield f"param Kdim := {instance.dim};\n"
        yield f"param : E : c I{' cL cU' if instance.has_intervals else ''} :=\n"
        yield from rows(
            list(map(ampl_token, instance.labels)), edges, values, " ", infinity="Infinity"
        )
        yield ";\n"
    else:
        numbers = instance.labels if _counts_from_one(instance) else range(1, instance.n + 1)
        yield from rows(list(map(str, numbers)), edges, [lower, upper], " ")


def _counts_from_one(instance: Instance) -> bool:
    return set(instance.labels) == set(range(1, instance.n + 1)) and all(
        map(is_integer, instance.labels)
    )


def _losses(instance: Instance, form: str) -> list[str]:
    """What of the problem the format has no place for."""
    isolated = instance.n - np.count_nonzero(np.bincount(instance.edges.ravel()))
    odd_labels = not all(isinstance(label, str) or is_integer(label) for label in instance.labels)
    checks = {
        f"the vertices that have no edge ({isolated:,})": isolated,
        f"the anchors ({len(instance.anchor_indices):,})": len(instance.anchor_indices),
        str(instance._placement): instance._placement,
        f"the restraints ({instance._restraint_kinds})": instance.restraints,
        f"the observations ({instance._observation_kinds})": instance.observations,
        "the smooth paths": instance._tracks,
        "the weights": form not in _SEPARATORS and (instance.weights != 1).any(),
        "the single readings of repeated pairs, only their mean": instance.readings > instance.m,
        "the atom names": "atom" in instance.attributes,
        "the types of labels, which become text": odd_labels and form != "dgsol",
        "the labels: vertices are numbered from 1, in order": form == "dgsol"
        and not _counts_from_one(instance),
        f"the dimension: read it with --dim {instance.dim}": form == "dgsol" and instance.dim != 3,
    }
    return [loss for loss, applies in checks.items() if applies]


def models_format(
    path: str | os.PathLike[str], instance: Instance | None = None, format: str | None = None
) -> str:
    """The format in which several models would be written; raises now what writing would."""
    check_writable(path, "result", instance, format=format)
    if (form := output_format(path, "result", format)) == "ampl":
        raise InputError(
            f"{path}: this format holds one model: use .csv, .xyz, .pdb, .cif or .json"
        )
    return form


def write_models(models: Ensemble, path: str | os.PathLike[str], format: str | None = None) -> None:
    form = models_format(path, models.instance, format)
    if form == "pdb" and len(models) > _MOST_PDB_MODELS:
        raise InputError(f"{path}: PDB numbers at most {_MOST_PDB_MODELS:,} models: write .cif")
    _save(_chunks(models, form), path)


def _chunks(models: Ensemble, form: str) -> Iterator[str | bytes]:
    instance, (_, n, dim) = models.instance, models.x.shape
    if form == "json":
        yield ensemble_text(models)
        return
    if form in _SEPARATORS:
        yield from _point_tables(models, form, numbered=True)
        return
    x = np.pad(models.x, ((0, 0), (0, 0), (0, 3 - dim)))
    if form != "xyz":
        yield structures.structure_text(instance, x, form)
        return
    elements = structures.elements(instance)
    for number, frame in enumerate(x, 1):
        yield f"{n}\n{' '.join([*instance.name.split(), 'model', str(number)])}\n"
        yield from rows(elements, np.arange(n)[:, None], list(frame.T), " ")
