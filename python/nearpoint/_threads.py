"""The number of threads and the SIMD instruction set that the solvers use."""

from __future__ import annotations

import importlib
import os
from typing import Any

from . import _core
from ._input import as_count
from ._typing import Integer


def set_num_threads(threads: Integer) -> None:
    """Set how many threads a call may use. Results never depend on it."""
    _core.set_num_threads(as_count("threads", threads, least=1))


def get_num_threads() -> int:
    """Return how many threads a call may use.

    That is the last value given to `set_num_threads`, else ``NEARPOINT_NUM_THREADS``, else
    ``OMP_NUM_THREADS``, else the number of available cores.
    """
    return _core.get_num_threads()


def instruction_set() -> str:
    """Return the instruction set of the kernels: "avx512", "avx2", "neon" or "scalar".

    It is the widest that the processor has, unless ``NEARPOINT_SIMD`` is ``avx2`` or ``scalar``.
    """
    return _core.instruction_set()


def _register_with_threadpoolctl() -> None:
    """Let threadpoolctl, if it is installed, report and limit the number of threads."""
    try:
        threadpoolctl: Any = importlib.import_module("threadpoolctl")
    except ImportError:
        return
    # Before version 3.2, threadpoolctl has no way to register another library.
    if not hasattr(threadpoolctl, "register"):
        return

    class Controller(threadpoolctl.LibController):  # type: ignore[misc]
        user_api = internal_api = "nearpoint"
        filename_prefixes = (os.path.basename(_core.__file__).lower(),)
        check_symbols = ("nearpoint_is_here",)

        def get_num_threads(self) -> int:
            return get_num_threads()

        def set_num_threads(self, threads: int) -> None:
            set_num_threads(max(threads, 1))

        def get_version(self) -> str:
            return _core.__version__

    threadpoolctl.register(Controller)


_register_with_threadpoolctl()
