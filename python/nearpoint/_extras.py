"""Imports of optional dependencies, with an error that says how to install them."""

import importlib
from typing import Any


def require(module: str, feature: str, extra: str) -> Any:
    """Import `module`, or raise an ImportError that names the `feature` and the pip `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        advice = f"pip install {package}, or install the extra nearpoint[{extra}]"
        raise ImportError(f"{feature} needs {package}: {advice}") from error
