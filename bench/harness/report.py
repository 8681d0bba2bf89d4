"""The figures as a table and as JSON."""
import dataclasses
import json

from bench.table import markdown

from .figure import Figure, Series


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def _series(series: Series, unit: str) -> str:
    spread = f" ±{50 * series.spread:.0f}%" if len(series.samples) > 1 else ""
    return f"{number(series.median)} {unit}".strip() + spread


def _cells(figure: Figure) -> list[str]:
    own = [figure.tier, figure.work, _series(figure.ours, figure.unit)]
    if not figure.has_target:
        return own + [""] * 4
    others = "; ".join(f"{series.name} {_series(series, '')}" for series in figure.references)
    target = f"≤ {figure.at_most:g}" if figure.at_least is None else f"≥ {figure.at_least:g}"
    digits = 4 if figure.at_least == 0.999 else 2
    return own + [others, f"{figure.ratio:.{digits}f}", target, "yes" if figure.met else "NO"]


def table(figures: list[Figure]) -> str:
    return markdown([["Tier", "Work", "quicedge", "Peers or floor", "Ratio", "Target", "Met"],
                     *map(_cells, figures)])


def details(figures: list[Figure]) -> str:
    return "\n".join(
        f"{figure.tier}, {figure.work}: "
        + ", ".join(f"{name} {number(value)}" for name, value in figure.details.items())
        for figure in figures if figure.details)


def to_json(setting: dict[str, str], figures: list[Figure], failures: dict[str, str]) -> str:
    rows = [dataclasses.asdict(figure)
            | ({"ratio": figure.ratio, "met": figure.met} if figure.has_target else {})
            for figure in figures]
    return json.dumps({"setting": setting, "figures": rows, "failures": failures}, indent=1) + "\n"
