"""Results: named rows of named figures."""

import math
import sys
from collections.abc import Sequence

Row = dict[str, float]
Rows = dict[str, Row]


def progress(text: str) -> None:
    """Standard output is for the results alone."""
    print(text, file=sys.stderr, flush=True)


def percentile(samples: Sequence[float], percent: float) -> float:
    """By nearest rank, so always a value that was measured."""
    return sorted(samples)[max(math.ceil(len(samples) * percent / 100) - 1, 0)]


def add_ratio(rows: Rows, column: str, figure: str, name: str, baseline: str) -> None:
    """Gives the row `name` its `figure` as a multiple of the baseline's, if both rows ran."""
    if name in rows and baseline in rows and rows[baseline][figure]:
        rows[name][column] = round(rows[name][figure] / rows[baseline][figure], 2)


def _format_figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:g}"


def format_table(rows: Rows) -> str:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [["", *columns]]
    lines += [[name, *(_format_figure(row.get(c)) for c in columns)] for name, row in rows.items()]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
