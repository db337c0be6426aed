"""Optional dependencies."""

import importlib
from typing import Any


def require(module: str, feature: str, extra: str) -> Any:
    """Import `module`, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        advice = f"pip install {package}, or install the extra nearpoint[{extra}]"
        raise ImportError(f"{feature} needs {package}: {advice}") from error
