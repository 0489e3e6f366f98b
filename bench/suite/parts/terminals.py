"""2,000 live terminals on one agent.

Each terminal prints a word and runs `cat`. Each has a viewer in berth-load, with its own connection, keepalives and
probes of the link, as `berth attach` has.

- Opening: one after another, each from its dial to its first output. The medians of the first and the last 50 count.
- Memory: anonymous pages (Pss_Anon), with the terminals less without, over their number. The agent is the keeper and
  every berth process below it. Rings count apart, by the blocks of their memfds. The kernel's memory and the
  programs' own are in no figure. The processes that sshd and Slurm start for 20 terminals are weighed the same way.
- Idle: CPU time from schedstat over 30 s, a whole period of the keepalives, once the probes have slowed down.
- Echo: the echo probe through `berth attach`, in turns with a second cluster that has no other terminal.
- Floods: 20 more terminals of the same agent print without end to viewers that read at once. Beside them berth and
  ssh take turns at the echo probe.
"""

import contextlib
import os
import statistics
import time

from .. import processes
from ..figures import Row, Section, Table, Target
from ..load import Load
from ..peers.berth import Cluster
from ..peers.openssh import OpenSsh
from ..peers.slurm import Slurm
from ..probes import Probes, in_turns
from ..settings import Settings
from ..stage import Command, Stage
from ..terminal import Terminal

TERMINALS, FLOODS, PEER_TERMINALS, EDGE = 2000, 20, 20, 50
SETTLE_S, IDLE_S = 13, 30
AGENT, CONTROLLER = "keeper and mux", "controller"


def view(stage: Stage, name: str, cluster: Cluster, count: int, *argv: object) -> Load:
    return Load(stage, name, cluster.controller.load("viewers", "--session", cluster.session, "--count", count)(*argv))


def check_live(viewers: Load, count: int) -> None:
    if (live := viewers.ask()["live"]) != count:
        raise RuntimeError(f"only {live} of {count} {viewers.name} are left")


def weigh_peer(terminal: Command, count: int, program: str, below: int) -> Row:
    with contextlib.ExitStack() as stack:
        before = set(processes.running(program, below))
        for _ in range(count):
            stack.enter_context(Terminal(terminal)).expect(b"READY")
        return {"each_kib": processes.private_kib(set(processes.running(program, below)) - before) / count}


def idle_cpu_percent(daemons: dict[str, list[int]], seconds: int) -> dict[str, float]:
    began, before = time.monotonic(), {name: processes.cpu_seconds(pids) for name, pids in daemons.items()}
    time.sleep(seconds)
    elapsed = time.monotonic() - began
    return {name: 100 * (processes.cpu_seconds(pids) - before[name]) / elapsed for name, pids in daemons.items()}


def beside_floods(stage: Stage, settings: Settings, probes: Probes, cluster: Cluster, ssh: OpenSsh | None) -> Table:
    count = settings.scaled(FLOODS, at_least=2)
    floods = view(stage, "floods", cluster, count, "--", probes.folder / "flood")
    floods.read()

    def echo(command: Command) -> Row:
        began, before = time.monotonic(), floods.ask()["bytes"]
        row = probes.echo(command)
        return row | {"flood_mib_s": (floods.ask()["bytes"] - before) / (1 << 20) / (time.monotonic() - began)}

    rows = in_turns(settings.rounds, [echo], {"berth": cluster.attach} | ({"ssh": ssh.direct} if ssh else {}))
    check_live(floods, count)
    floods.close()
    return Table(f"Beside {count} floods", rows)


def run(stage: Stage, settings: Settings) -> Section:
    count, probes, cluster = settings.scaled(TERMINALS, at_least=2), Probes(stage, settings), Cluster(stage, settings)

    def daemons() -> dict[str, list[int]]:
        agent = [cluster.keeper, *processes.running("berth", cluster.keeper)]
        return {AGENT: agent, CONTROLLER: [cluster.controller.process.pid]}

    empty = {name: processes.private_kib(pids) for name, pids in daemons().items()}
    viewers = view(stage, "viewers", cluster, count, "--", "/bin/sh", "-c", "echo READY; exec cat")
    open_ms, edge = viewers.read()["open_ms"], min(EDGE, count // 2)
    first, last = statistics.median(open_ms[:edge]), statistics.median(open_ms[-edge:])
    opening = Table("Opening", {f"the first {edge}": {"open_ms": first}, f"the last {edge}": {"open_ms": last}})

    time.sleep(settings.scaled(SETTLE_S))
    cpu, cost = idle_cpu_percent(daemons(), settings.scaled(IDLE_S)), Table("Private memory and CPU", {})
    for name, pids in daemons().items():
        each = (processes.private_kib(pids) - empty[name]) / count
        cost.rows[name] = {"base_mib": empty[name] / 1024, "each_kib": each, "idle_cpu_percent": cpu[name]}
    cost.rows["ring"] = {"each_kib": processes.ring_kib(cluster.keeper) / count}

    turns = {"alone": Cluster(stage, settings).attach, "among them": cluster.attach}
    echo = Table("Echo", in_turns(settings.rounds, [probes.echo], turns))
    ssh = OpenSsh(stage) if "ssh" in settings.peers else None
    flooded = beside_floods(stage, settings, probes, cluster, ssh)
    check_live(viewers, count)
    viewers.close()

    few, program = settings.scaled(PEER_TERMINALS, at_least=3), probes.folder / "echo"
    if ssh:
        cost.rows["sshd"] = weigh_peer(ssh.direct(program), few, "sshd", ssh.listener)
    if "srun" in settings.peers:
        cost.rows["slurmstepd"] = weigh_peer(Slurm(stage).attach(program), few, "slurmstepd", os.getpid())

    agent, many = cost.rows[AGENT], f"{count:,} terminals"
    targets = [
        Target(f"{many}: the agent's memory for each", agent["each_kib"], "≤", 16, " KiB"),
        Target("No terminal: the agent's memory", agent["base_mib"], "≤", 16, " MiB"),
        Target(f"{many}: the idle agent's share of a core", agent["idle_cpu_percent"], "<", 0.5, "%"),
        Target(f"{many}: echo p50, against a lone one", echo.ratio("echo_p50_us", "among them", "alone"), "≤", 1.2),
        Target(f"{flooded.title}: echo p99, against ssh", flooded.ratio("echo_p99_us", "berth", "ssh"), "≤", 1),
        Target(f"{many}: opening the last, against the first", last / first, "≤", 1.5),
    ]
    return Section(f"{many} on one agent", [cost, opening, echo, flooded], targets)
