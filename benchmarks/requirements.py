"""A measured figure beside the bound that it must reach."""

from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.common import print_table


@dataclass(frozen=True)
class Requirement:
    name: str
    measured: float
    bound: float
    at_least: bool = False
    peer: str = ""
    aim: str = ""

    @property
    def holds(self) -> bool:
        return self.measured >= self.bound if self.at_least else self.measured <= self.bound

    @property
    def demand(self) -> str:
        return f"{'≥' if self.at_least else '≤'} {figure(self.bound)}"


def figure(value: float) -> str:
    """Three significant digits, and no exponent."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def judge(title: str, requirements: Sequence[Requirement]) -> list[str]:
    """Print the table, and return those that fail."""
    rows = [
        [r.name, r.peer, f"**{figure(r.measured)}**", r.demand, r.aim, "yes" if r.holds else "NO"]
        for r in requirements
    ]
    print_table(title, ["Figure", "Peer", "Measured", "Must reach", "Aim", "Reached"], rows)
    return [f"{r.name}: {figure(r.measured)}, not {r.demand}" for r in requirements if not r.holds]
