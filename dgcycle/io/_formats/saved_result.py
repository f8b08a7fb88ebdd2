"""A whole result as versioned, strict JSON."""

import json
import math
import os
from typing import Any

import numpy as np

from dgcycle._results._error_bars import Uncertainty, error_bars_of
from dgcycle.io._formats.json_values import encoded, record_of, values_of
from dgcycle.io._formats.saved_instance import instance_from, instance_record
from dgcycle.io._source import Source
from dgcycle.result import Result, StartRecord

_FORMAT = "dgcycle-result"
# A file gets the lowest version that can hold it, so that older readers open all that they can.
_PLAIN_VERSION, _RESTRAINTS_VERSION, _VERSION = 1, 2, 3  # the third adds the models of ranging
_SAVED_APART = ("instance", "history", "_error_bars")


def result_text(result: Result) -> str:
    document = {
        "format": _FORMAT,
        "version": _version_for(result),
        # These three are for other programs: loading derives them again.
        "status": result.status,
        "mde": encoded(result.mde),
        "lde": encoded(result.lde),
        **record_of(result, skip=_SAVED_APART),
        **_error_bars_record(result),
        "history": [record_of(start) for start in result.history],
        "instance": instance_record(result.instance),
    }
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _version_for(result: Result) -> int:
    if result._beyond_lengths or result.loss == "nlos" or result.instance.lower.min(initial=0) < 0:
        return _VERSION
    return _RESTRAINTS_VERSION if result.instance.restraints else _PLAIN_VERSION


def load_result(path: str | os.PathLike[str]) -> Result:
    """Load a result, with its instance, from a JSON file that :func:`dgcycle.write` saved.

    Raises
    ------
    InputError
        If the file is not such a result, is damaged, or comes from a newer dgcycle.
    """
    return result_from(Source(origin=path))


def result_from(source: Source) -> Result:
    text = source.text
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise source.error(f"not valid JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise source.error("not a result that dgcycle saved") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise source.error("not a result that dgcycle saved, as with --out result.json")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise source.error(f"the result is damaged: its version is {version!r}")
    if version > _VERSION:
        raise source.error(
            f"the result is in version {version} of the format, and this dgcycle reads up to "
            f"version {_VERSION}: upgrade to a newer dgcycle"
        )
    try:
        history = tuple(StartRecord(**values_of(StartRecord, row)) for row in document["history"])
        values = values_of(Result, document, skip=_SAVED_APART)
        result = Result(instance=instance_from(document["instance"]), history=history, **values)
        if not np.isfinite(result.x).all():
            raise ValueError("a coordinate is not finite")
        if "error_bars" in document:
            result = _with_saved_error_bars(result, document["error_bars"])
    except KeyError as error:
        raise source.error(f"the result is damaged: it lacks {error}") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise source.error(f"the result is damaged: {error}") from None
    return result


def _error_bars_record(result: Result) -> dict[str, Any]:
    if (errors := error_bars_of(result)) is None:
        # A null says that they were not asked for, and that the summary works them out.
        return {} if result._error_bars is None else {"error_bars": None}
    return {
        # As above, these three are for other programs.
        "sigma0": None if math.isnan(errors.sigma0) else errors.sigma0,
        "redundancy": errors.redundancy,
        "ambiguous": list(map(encoded, errors.ambiguous)),
        "error_bars": record_of(errors, skip=("_of",)),
    }


def _with_saved_error_bars(result: Result, record: dict[str, Any] | None) -> Result:
    from dgcycle.diagnostics._uncertainty._analysis import with_error_bars

    result = with_error_bars(result, asked=record is not None)
    if record is None:
        return result
    errors = Uncertainty(_of=result, **values_of(Uncertainty, record, skip=("_of",)))
    (n, dim), m = result.x.shape, result.instance.m
    fits = (
        errors.covariance.shape == (n, dim, dim)
        and errors.standardized_residuals.shape == errors.redundancy_numbers.shape == (m,)
        and errors._elsewhere.size == len(errors._flips) * dim
        and all(type(vertex) is int and 0 <= vertex < n for vertex in errors._flips + errors._weak)
    )
    if not fits:
        raise ValueError("its error bars are not those of its instance")
    return result._knowing(_uncertainty=errors)
