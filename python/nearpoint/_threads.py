"""How many threads a call may use."""

from . import _core
from ._input import as_count


def set_num_threads(threads: int) -> None:
    """Set how many threads a call may use. Results never depend on it."""
    _core.set_num_threads(as_count("threads", threads, least=1))


def get_num_threads() -> int:
    """Return how many threads a call may use.

    That is the last value given to `set_num_threads`, else ``NEARPOINT_NUM_THREADS``, else
    ``OMP_NUM_THREADS``, else the number of available cores.
    """
    return _core.get_num_threads()
