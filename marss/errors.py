"""The errors and warnings that marss raises. Every layer may import this file."""

from __future__ import annotations

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The data, or a file, cannot be used as given."""


class ModelError(ValueError):
    """The model, or an option, is not valid or does not suit the data."""


class MarssWarning(UserWarning):
    """The base of every warning from marss."""


class DataWarning(MarssWarning):
    """Something was assumed about the data, or done to them."""


class FitWarning(MarssWarning):
    """A result needs care: it did not converge, sits on a boundary, or does not exist."""


def warn(message: str, category: type[MarssWarning] = FitWarning) -> None:
    """Issue a warning that points at the caller's line rather than at one inside marss."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
