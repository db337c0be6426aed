"""The warning about input that is valid, but may not mean what the user intended."""

import os
import sys
import warnings

from .._public import PublicWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputWarning(PublicWarning, UserWarning):
    """An argument was read by position and value, though its labels, units or form say more."""


def warn_of_input(message: str) -> None:
    """Issue an InputWarning, attributed to the nearest caller outside this package."""
    level = 2
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, InputWarning, stacklevel=level)
