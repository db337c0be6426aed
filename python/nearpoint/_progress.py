"""Progress bars from tqdm, which the Rust core updates while it solves."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from . import _core
from ._extras import require

P = ParamSpec("P")
T = TypeVar("T")


def with_progress(progress: bool, label: str, call: Callable[P, T]) -> Callable[P, T]:
    """Return `call`, a function of the core, wrapped to show a bar if `progress` is true."""
    if not progress:
        return call

    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with require("tqdm.auto", "progress=True", "progress").tqdm(desc=label) as bar:

            def report(done: int, total: Any) -> None:
                bar.total = total
                bar.update(done - bar.n)

            _core.report_next_call(report)
            try:
                return call(*args, **kwargs)
            finally:
                _core.report_next_call(None)

    return run
