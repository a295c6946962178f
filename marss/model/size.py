"""Refuse, before allocating anything, a model that would not fit in memory."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

from marss.errors import ModelError

_ASSUMED = 16 * 2**30  # where the system will not say


@cache
def memory_limit() -> int:
    """The bytes of memory that this machine, or this container, has."""
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        limit = _ASSUMED
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path(file).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(numbers: float, what: str, advice: str) -> None:
    """Raise a ModelError if this many 8-byte numbers would take over 80% of memory."""
    if 8 * numbers > 0.8 * memory_limit():
        raise ModelError(
            f"{what} would need about {8 * numbers / 2**30:,.0f} GB of memory, and this machine "
            f"has {memory_limit() / 2**30:,.0f} GB. {advice}"
        )


def check_size(steps: int, series: int, states: int) -> None:
    """Check the room for the smoother's arrays, and for the model's own."""
    width = states + 3
    smoother = steps * (5 * width**2 + series * (width + 12))
    require_memory(
        smoother + 12 * series**2 + 200 * states**2,
        f"A model of {states:,} states and {series:,} series over {steps:,} steps",
        "Use fewer series or steps, or let a few states explain many series (marss.dfa).",
    )
