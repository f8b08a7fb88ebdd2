"""NumPy's .npy files, which may hold any array that can be read from memory."""

import io

import numpy as np

from dgcycle.instance import Instance
from dgcycle.io._memory import read_object
from dgcycle.io._source import Source


def read_npy(source: Source) -> Instance:
    data = io.BytesIO(source.data)
    try:
        array = np.lib.format.read_array(data, allow_pickle=False)  # a pickle can run code
    except Exception as error:  # the header is parsed as Python, and fails in as many ways
        raise source.error(f"not a usable .npy file: {error}") from None
    if array.dtype.kind not in "iufU" and not array.dtype.names:
        raise source.error(f"an array of {array.dtype} holds no distances")
    source.notes.append("from a NumPy array")
    return read_object(source, array)
