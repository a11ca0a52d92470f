"""Line and scatter plots as SVG, with a logarithmic vertical axis."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

Points = Sequence[tuple[float, float]]

WIDTH, HEIGHT = 760, 420
LEFT, RIGHT, TOP, BOTTOM = 70, 590, 44, 364  # The edges of the plotting area.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#56b4e9", "#e69f00", "#cc79a7")


def _text(x: float, y: float, words: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {extra}>{escape(words)}</text>'


def _rule(x1: float, y1: float, x2: float, y2: float, stroke: str = 'stroke="#ddd"') -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" {stroke}/>'


def _round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, that cuts the span into at most seven parts."""
    power = 10.0 ** math.floor(math.log10(span / 7))
    return next(power * factor for factor in (1, 2, 5, 10) if span / (power * factor) <= 7)


def write_plot(
    path: Path, title: str, axes: tuple[str, str], series: Mapping[str, Points], lines: bool = True
) -> None:
    """Values of y that are not positive have no place on the axis, and are left out."""
    shown = {name: [(x, y) for x, y in points if y > 0] for name, points in series.items()}
    everything = [point for points in shown.values() for point in points] or [(1, 1)]
    step = _round_step(max(1, *(x for x, _ in everything)))
    steps = max(math.ceil(max(x for x, _ in everything) / step), 1)
    lowest = math.floor(math.log10(min(y for _, y in everything)))
    highest = max(math.ceil(math.log10(max(y for _, y in everything))), lowest + 1)

    def place(x: float, y: float) -> tuple[float, float]:
        up = (math.log10(y) - lowest) / (highest - lowest)
        return LEFT + x / (steps * step) * (RIGHT - LEFT), BOTTOM - up * (BOTTOM - TOP)

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}"'
        ' font-family="sans-serif" font-size="12"><rect width="100%" height="100%" fill="white"/>',
        _text(LEFT, 24, title, "start", 'font-size="15"'),
        _text((LEFT + RIGHT) / 2, HEIGHT - 14, axes[0]),
        _text(-(TOP + BOTTOM) / 2, 16, axes[1], extra='transform="rotate(-90)"'),
    ]
    for number in range(steps + 1):
        x, _ = place(number * step, 1)
        parts += [_rule(x, TOP, x, BOTTOM), _text(x, BOTTOM + 18, f"{number * step:,.10g}")]
    for power in range(lowest, highest + 1):
        _, y = place(0, 10.0**power)
        parts += [_rule(LEFT, y, RIGHT, y), _text(LEFT - 8, y + 4, f"{10.0**power:,.10g}", "end")]

    for number, (name, points) in enumerate(shown.items()):
        ink = f'fill="none" stroke="{COLOURS[number % len(COLOURS)]}" stroke-linecap="round"'
        places = ["{:.1f} {:.1f}".format(*place(x, y)) for x, y in points]
        if lines and places:
            parts.append(f'<path d="M{"L".join(places)}" {ink} stroke-width="1.5"/>')
        dots = "".join(f"M{at}h0" for at in places)
        parts.append(f'<path d="{dots}" {ink} stroke-width="{5 if lines else 3}"/>')
        y = TOP + 8 + 20 * number
        parts.append(_rule(RIGHT + 16, y, RIGHT + 30, y, f'{ink} stroke-width="4"'))
        parts.append(_text(RIGHT + 38, y + 4, name, "start"))
    path.write_text("\n".join([*parts, "</svg>\n"]))
