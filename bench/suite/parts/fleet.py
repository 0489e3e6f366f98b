"""One controller with 1,000 agents and 10,000 sessions, and the same at a tenth of the size.

The agents are simulated in berth-load, on the controller's machine. Each joins, connects with its own certificate
and socket, registers, answers heartbeats, reconciles and reports its sandboxes' phases. The store is SQLite on disk.
Only limits.sessions_per_user differs from the defaults. Each size is measured once, whatever the rounds.

- Creation: 64 clients create detached sessions, each waiting for one answer before it asks again. An answer comes
  only after the commit. Meanwhile the sessions are placed and started.
- Restart: the controller gets SIGKILL and is started again. The time runs from the signal until /metrics shows every
  node up, which means reconciled, and every session ready. A sandbox that was stopped or started again is a failure.
- A long queue: on a new controller, all the sessions wait behind one that wants every node for itself. When that one
  is cancelled, a single pass places them all.
- Passes come from the histogram berth_scheduling_pass_seconds, so the slowest is known only by its bucket.
- Growth counts as linear if a session costs at most 1.5 times as much at the full size as at a tenth.
"""

import json
import math
import time

from ..figures import Row, Section, Table, Target
from ..load import Load
from ..peers.berth import Controller
from ..settings import Settings
from ..stage import Stage, wait_for

AGENTS, SESSIONS_PER_AGENT, CLIENTS, LINEAR = 1000, 10, 64, 1.5
PASS = "berth_scheduling_pass_seconds"
Metrics = dict[str, float]


class Fleet:
    def __init__(self, stage: Stage, settings: Settings, nodes: int) -> None:
        self.nodes, self.sessions = nodes, nodes * SESSIONS_PER_AGENT
        self.controller = Controller(stage, settings, keys=[f"limits.sessions_per_user={2 * self.sessions}"])
        agents = self.controller.load("agents", "--count", nodes, token=self.controller.join_token())
        self.agents = Load(stage, "agents", agents)
        self.settle("reconciled", nodes, ready=0)

    def settle(self, counter: str, count: int, ready: int) -> Metrics:
        """Asks the agents first: /metrics walks over every session, and would slow down what is being timed."""
        wait_for(f"{count} to be {counter}", lambda: self.agents.ask()[counter] >= count, 120)
        metrics: Metrics = {}

        def is_settled() -> bool:
            metrics.update(self.controller.metrics())
            return (metrics['berth_nodes{state="up"}'], metrics['berth_sessions{state="ready"}']) == (self.nodes, ready)

        wait_for(f"{self.nodes} nodes up and {ready} sessions ready", is_settled, 120)
        return metrics

    def create(self) -> float:
        """Returns the creations a second."""
        command = self.controller.load("create", "--count", self.sessions, "--clients", CLIENTS)
        return self.sessions / float(json.loads(command.output(300))["seconds"])

    def restart(self) -> Row:
        before, began = self.agents.ask(), time.monotonic()
        self.controller.process.kill()
        self.controller.process.wait()
        self.controller.start()
        serving = time.monotonic() - began
        self.settle("reconciled", before["reconciled"] + self.nodes, ready=self.sessions)
        reconciled, after = time.monotonic() - began, self.agents.ask()
        if (after["started"], after["stopped"]) != (before["started"], before["stopped"]):
            raise RuntimeError(f"the restart touched sandboxes: from {before} to {after}")
        return {"restart_s": serving, "reconciled_s": reconciled}


def passes(before: Metrics, after: Metrics) -> Row:
    rise = {series: after[series] - before[series] for series in after if series.startswith(PASS)}
    buckets = {float(series.split('"')[1]): count for series, count in rise.items() if "_bucket" in series}
    count, total_ms = rise[f"{PASS}_count"], rise[f"{PASS}_sum"] * 1e3
    row = {"passes": count, "slow_passes": count - buckets[0.1], "mean_pass_ms": total_ms / count}
    row["all_passes_ms"] = total_ms
    slowest_ms = min(bound for bound, within in buckets.items() if within == count) * 1e3
    return row | {"slowest_pass_ms": total_ms if math.isinf(slowest_ms) else min(slowest_ms, total_ms)}


def measure(stage: Stage, settings: Settings, nodes: int) -> tuple[Row, dict[str, Row]]:
    inner = stage.within("direct")
    fleet = Fleet(inner, settings, nodes)
    before = fleet.controller.metrics()
    row = {"creations_per_s": fleet.create()}
    phases = {"creating": passes(before, fleet.settle("started", fleet.sessions, ready=fleet.sessions))}
    row |= fleet.restart()
    inner.close()

    inner = stage.within("queued")
    fleet = Fleet(inner, settings, nodes)
    berth = fleet.controller.berth
    berth("session", "--detach").output()
    obstacle = berth("session", "--detach", "--no-wait", "--exclusive", "--nodes", nodes).output()
    before = fleet.controller.metrics()
    row["queued_per_s"] = fleet.create()
    queued = fleet.controller.metrics()
    if (pending := queued['berth_sessions{state="pending"}']) != fleet.sessions + 1:
        raise RuntimeError(f"the queue holds {pending:.0f} sessions, not {fleet.sessions + 1}")
    began = time.monotonic()
    berth("cancel", obstacle).output()
    placed = fleet.settle("started", fleet.sessions + 1, ready=fleet.sessions + 1)
    row["all_ready_s"] = time.monotonic() - began
    inner.close()
    return row, phases | {"queueing": passes(before, queued), "placing the queue": passes(queued, placed)}


def run(stage: Stage, settings: Settings) -> Section:
    tenth = settings.scaled(AGENTS // 10)
    totals, scheduling, measured = Table("Agents, sessions", {}), Table("Scheduling passes", {}), []
    for nodes in (tenth, 10 * tenth):
        row, phases = measure(stage, settings, nodes)
        totals.rows[f"{nodes:,}, {nodes * SESSIONS_PER_AGENT:,}"] = row
        scheduling.rows |= {f"{nodes * SESSIONS_PER_AGENT:,} sessions, {phase}": one for phase, one in phases.items()}
        measured.append((row, phases))
    (small, small_phases), (full, phases) = measured
    size = f"{10 * tenth:,} agents"
    placing = phases["placing the queue"]["all_passes_ms"] / small_phases["placing the queue"]["all_passes_ms"]
    growth = {
        "creating": small["creations_per_s"] / full["creations_per_s"],
        "queueing": small["queued_per_s"] / full["queued_per_s"],
        "placing": placing / 10,
        "reconciling": full["reconciled_s"] / small["reconciled_s"] / 10,
    }
    targets = [
        Target(f"{size}: durable creations", full["creations_per_s"], "≥", 1000, "/s"),
        Target(
            f"{size}: scheduling passes over 100 ms", sum(one["slow_passes"] for one in phases.values()), "≤", 0, ""
        ),
        Target(f"{size}: all reconciled after a restart", full["reconciled_s"], "≤", 10, " s"),
        *(Target(f"{size}: {what} a session, against a tenth", cost, "≤", LINEAR) for what, cost in growth.items()),
    ]
    return Section(f"{size} on one controller", [totals, scheduling], targets)
