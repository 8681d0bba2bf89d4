"""One bar for each figure: how far it is above or below its target."""
import math
from html import escape

from .figure import Figure

WIDTH, LINE, TOP = 900, 20, 50
AXIS, DOUBLING = 610, 80  # where a figure at its target lies, and the pixels for a factor of 2
MET, MISSED = "#2a7f62", "#c8442f"


def _text(x: float, y: float, anchor: str, text: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(text)}</text>'


def _bar(figure: Figure, y: int) -> list[str]:
    length = DOUBLING * math.log2(min(max(figure.margin, 1 / 4), 8))
    return [_text(AXIS - 2 * DOUBLING - 50, y + 12, "end", f"{figure.tier}: {figure.work}"),
            f'<rect x="{AXIS + min(length, 0):.0f}" y="{y + 1}" width="{max(abs(length), 2):.0f}" '
            f'height="{LINE - 6}" fill="{MET if figure.met else MISSED}"/>',
            _text(AXIS + length + (6 if figure.met else -6), y + 12, "start" if figure.met else "end",
                  f"{figure.margin:.2f}")]


def to_svg(figures: list[Figure]) -> str:
    bottom = TOP + LINE * len(figures)
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 10}" '
             'font-family="sans-serif" font-size="12" fill="#222">',
             '<rect width="100%" height="100%" fill="#fff"/>',
             _text(AXIS, 18, "middle", "Each result as a multiple of its target; right is better")]
    for power, label in enumerate(["¼", "½", "target", "2", "4", "8"], -2):
        x = AXIS + power * DOUBLING
        parts += [f'<path d="M{x} {TOP - 4}V{bottom}" stroke="{"#ddd" if power else "#222"}"/>',
                  _text(x, TOP - 10, "middle", label)]
    for index, figure in enumerate(figures):
        parts += _bar(figure, TOP + index * LINE)
    return "\n".join([*parts, "</svg>\n"])
