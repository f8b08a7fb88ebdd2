"""Array types, optional imports, Ctrl-C and BLAS threads: what every layer shares."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from dgcycle.errors import MissingDependencyError

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | None


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make an array that we own read-only."""
    array.flags.writeable = False
    return array


def software() -> str:
    """What a seed's result depends on."""
    names = {"dgcycle": "dgcycle", "numpy": "NumPy", "scipy": "SciPy"}
    versions = (f"{name} {import_module(module).__version__}" for module, name in names.items())
    return f"{', '.join(versions)}, Python {sys.version.split()[0]}"


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with dgcycle's "
            f"'{extra}' extra: run  pip install \".[{extra}]\"  in a clone of dgcycle"
        ) from error


@contextmanager
def on_ctrl_c(action: Callable[[], object]) -> Iterator[None]:
    """Call `action` instead of raising KeyboardInterrupt, unless the program handles Ctrl-C."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def one_blas_thread() -> AbstractContextManager[object]:
    return _controller(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes as long as a small solve, and only an import adds one."""
    return ThreadpoolController()
