"""What a part finds: tables of figures, and the targets that they meet or miss."""

import operator
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

Row = dict[str, float]
RELATIONS = {"≤": operator.le, "<": operator.lt, "≥": operator.ge}
HEADINGS = {
    "open_ms": "open, ms",
    "open_round_trips": "open, round trips",
    "echo_p50_us": "echo p50, µs",
    "echo_p99_us": "echo p99, µs",
    "bulk_mib_s": "bulk, MiB/s",
    "interrupt_ms": "Ctrl-C under flood, ms",
    "session_ms": "start to exit, ms",
    "download_mib_s": "download, MiB/s",
    "round_trip_ms": "round trip, ms",
    "loss_percent": "packets lost, %",
    "largest_packet": "largest packet, bytes",
    "base_mib": "with none, MiB",
    "each_kib": "per terminal, KiB",
    "idle_cpu_percent": "idle, % of a core",
    "flood_mib_s": "the floods, MiB/s",
    "creations_per_s": "creations a second",
    "queued_per_s": "creations a second into the queue",
    "all_ready_s": "until all are ready, s",
    "reconciled_s": "until all are reconciled, s",
    "restart_s": "until it serves, s",
    "passes": "passes",
    "slow_passes": "over 100 ms",
    "mean_pass_ms": "mean, ms",
    "slowest_pass_ms": "slowest at most, ms",
    "all_passes_ms": "together, ms",
}


@dataclass
class Table:
    title: str
    rows: dict[str, Row]

    def ratio(self, figure: str, row: str, against: str) -> float | None:
        """None if a peer was left out."""
        if row not in self.rows or against not in self.rows:
            return None
        return self.rows[row][figure] / self.rows[against][figure]


@dataclass
class Target:
    what: str
    value: float | None
    relation: Literal["≤", "<", "≥"]
    bound: float
    unit: str = "×"

    @property
    def verdict(self) -> str:
        if self.value is None:
            return "not measured"
        return "met" if RELATIONS[self.relation](self.value, self.bound) else "MISSED"


@dataclass
class Section:
    title: str
    tables: list[Table] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    failure: str | None = None
    seconds: float = 0


def medians(rows: Iterable[Row]) -> Row:
    samples: dict[str, list[float]] = {}
    for row in rows:
        for figure, value in row.items():
            samples.setdefault(figure, []).append(value)
    return {figure: statistics.median(values) for figure, values in samples.items()}


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"
