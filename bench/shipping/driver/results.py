"""The samples of a campaign. Those of several runs add up to exactly one longer run's."""

import json
import statistics
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from common.plot import write_plot
from common.rows import Row, Rows
from shipping.driver.faults import Fault

PHASES = ("outage", "detection", "agreement", "reconciliation", "worst_order")


@dataclass
class Results:
    faults: list[Fault] = field(default_factory=list)
    calm_ms: list[float] = field(default_factory=list)  # Of booked orders that met no fault.
    counts: Counter[str] = field(default_factory=Counter)
    violations: list[str] = field(default_factory=list)

    def save(self, path: Path) -> None:
        path.write_text(json.dumps({**vars(self), "faults": list(map(asdict, self.faults))}))

    @classmethod
    def load(cls, paths: Iterable[Path]) -> "Results":
        total = cls()
        for path in paths:
            try:
                run = json.loads(path.read_text())
                total.faults += [Fault(**each) for each in run["faults"]]
                total.calm_ms += run["calm_ms"]
                total.counts.update(run["counts"])
                total.violations += run["violations"]
            except (ValueError, KeyError, TypeError) as error:
                raise RuntimeError(f"{path} is not the samples of a campaign: {error}") from None
        return total

    def rows(self) -> Rows:
        """The paper's table is of kills. A freeze lasts as long as the members' timeout."""
        kills = [fault for fault in self.faults if not fault.frozen]
        freezes = [fault for fault in self.faults if fault.frozen]
        summary: Row = {
            "orders": self.counts["orders"],
            "faults": len(self.faults),
            "violations": len(self.violations),
        }
        if self.calm_ms:
            summary["order_p50_ms"] = round(statistics.median(self.calm_ms), 2)
        if self.faults:
            summary["outage_p50_ms"] = _spread(kills or freezes, "outage")["median_ms"]
        rows = {"shipping": summary}
        if kills:
            rows |= {phase.replace("_", "-"): _spread(kills, phase) for phase in PHASES}
        if freezes:
            rows["outage-frozen"] = _spread(freezes, "outage")
        if self.calm_ms:
            rows["calm-order"] = spread(self.calm_ms)
        return rows | {name: {"count": n} for name, n in self.counts.items() if name != "orders"}

    def plot(self, directory: Path) -> None:
        numbered = list(enumerate(self.faults, 1))
        write_plot(
            directory / "phases.svg",
            "Phases of failure detection and recovery",
            ("Fault", "Milliseconds"),
            {
                phase: [(number, getattr(fault, f"{phase}_ms")) for number, fault in numbered]
                for phase in ("detection", "agreement", "reconciliation")
            },
            lines=False,
        )
        write_plot(
            directory / "order-latency.svg",
            "Worst order latency around each fault",
            ("Fault", "Milliseconds"),
            {
                name: [
                    (number, each.worst_order_ms)
                    for number, each in numbered
                    if each.frozen == frozen
                ]
                for name, frozen in (("killed", False), ("frozen", True))
            },
            lines=False,
        )


def spread(times_ms: Sequence[float]) -> Row:
    figures = {
        "mean_ms": statistics.fmean(times_ms),
        "deviation_ms": statistics.stdev(times_ms) if len(times_ms) > 1 else 0,
        "median_ms": statistics.median(times_ms),
        "min_ms": min(times_ms),
        "max_ms": max(times_ms),
    }
    return {"count": len(times_ms)} | {name: round(value, 2) for name, value in figures.items()}


def _spread(faults: Sequence[Fault], phase: str) -> Row:
    return spread([getattr(fault, f"{phase}_ms") for fault in faults])
