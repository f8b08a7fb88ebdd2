"""A whole result as versioned, strict JSON."""

import json
import os

import numpy as np

from dgcycle.io._formats.json_values import encoded, record_of, values_of
from dgcycle.io._formats.saved_instance import instance_from, instance_record
from dgcycle.io._source import Source
from dgcycle.result import Result, StartRecord

_FORMAT = "dgcycle-result"
# A file gets the lowest version that can hold it, so that older readers open all that they can.
_PLAIN_VERSION, _VERSION = 1, 2  # the second adds restraints


def result_text(result: Result) -> str:
    document = {
        "format": _FORMAT,
        "version": _VERSION if result.instance.restraints else _PLAIN_VERSION,
        # These three are for other programs: loading derives them again.
        "status": result.status,
        "mde": encoded(result.mde),
        "lde": encoded(result.lde),
        **record_of(result, skip=("instance", "history")),
        "history": [record_of(start) for start in result.history],
        "instance": instance_record(result.instance),
    }
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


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
        values = values_of(Result, document, skip=("instance", "history"))
        result = Result(instance=instance_from(document["instance"]), history=history, **values)
        if not np.isfinite(result.x).all():
            raise ValueError("a coordinate is not finite")
    except KeyError as error:
        raise source.error(f"the result is damaged: it lacks {error}") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise source.error(f"the result is damaged: {error}") from None
    return result
