"""One line of the table."""
import statistics
from dataclasses import dataclass, field


@dataclass
class Series:
    """One contender's result in each round."""

    name: str
    samples: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def spread(self) -> float:
        return (max(self.samples) - min(self.samples)) / self.median if self.median else 0


@dataclass
class Figure:
    tier: str
    work: str
    unit: str
    ours: Series
    references: list[Series]  # peers or floors; the ratio is to the best of them
    at_least: float | None = None
    at_most: float | None = None
    details: dict[str, float] = field(default_factory=dict)
    # The ratio is the median of each round's own. Where the machine flips between two speeds, the
    # two medians could otherwise each come from another.
    paired: bool = False

    @property
    def has_target(self) -> bool:
        return bool(self.references) and (self.at_least is not None or self.at_most is not None)

    @property
    def reference(self) -> Series:
        best = min if self.at_least is None else max
        return best(self.references, key=lambda series: series.median)

    @property
    def ratio(self) -> float:
        if self.paired:
            return statistics.median(a / b for a, b in zip(self.ours.samples, self.reference.samples))
        return self.ours.median / self.reference.median

    @property
    def margin(self) -> float:
        """1 at the target, and more when better."""
        if self.at_least is not None:
            return self.ratio / self.at_least
        assert self.at_most is not None
        return self.at_most / self.ratio

    @property
    def met(self) -> bool:
        return self.margin >= 1
