"""How much of a virtual machine's processor time its hypervisor gave to others."""

from collections.abc import Callable
from pathlib import Path

from common.rows import Row


def _ticks() -> tuple[int, int]:
    """The stolen ones and all, from the first eight columns. The later ones repeat some of them."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)


def with_steal(measure: Callable[[], Row]) -> Row:
    stolen_before, all_before = _ticks()
    row = measure()
    stolen_after, all_after = _ticks()
    share = (stolen_after - stolen_before) / max(all_after - all_before, 1)
    return row | {"stolen_percent": round(100 * share, 1)}
