"""One terminal at a time, with client and servers on this machine.

A bare PTY (the floor), ssh, ssh through a jump host, `srun --pty` into a running job and `berth attach` take turns at
the probes open, echo, bulk and interrupt. berth goes through its controller, with default settings. Then
`berth session -- true` and `srun true`, each of which allocates anew, are timed from start to exit; and `berth launch`
and `ssh -T` download through a pipe. Each figure is the median over the rounds.

The echo is measured again beside a bare relay, which has berth's hops and nothing else. A session from a template whose
setup takes 5 s and leaves 1 MB is timed once without a prepared workspace, and once with.
"""

import json
import time

from ..figures import Row, Section, Table, Target
from ..peers.berth import Cluster
from ..peers.openssh import OpenSsh
from ..peers.slurm import Slurm
from ..probes import Probes, in_turns
from ..settings import Settings
from ..stage import Command, Stage, wait_for

BERTH, SSH, SRUN = "berth attach", "ssh", "srun --pty"
SETUP = "sleep 5; head -c 1000000 /dev/urandom > made"


def start_from(name: str, cluster: Cluster) -> Row:
    template = {"name": name, "warm": int(name == "warm"), "pipelines": {"setup": [{"name": "slow", "run": SETUP}]}}
    file = cluster.controller.stage.folder / f"{name}.json"
    file.write_text(json.dumps(template))
    cluster.berth("template", "apply", file).output()
    show = cluster.berth("template", "show", name, "-o", "json")
    wait_for("a prepared workspace", lambda: json.loads(show.output())["warm_ready"] == template["warm"])
    start = time.perf_counter()
    cluster.berth("session", "--template", name, "--", "test", "-s", "made").output()
    return {"session_ms": (time.perf_counter() - start) * 1e3}


def run(stage: Stage, settings: Settings) -> Section:
    probes, cluster = Probes(stage, settings), Cluster(stage, settings)
    terminals = {BERTH: cluster.attach}
    sessions = {"berth session -- true": cluster.berth("session", "--")}
    pipes = {"berth launch": cluster.launch}
    if {"ssh", "jump"} & set(settings.peers):
        ssh = OpenSsh(stage)
        if "ssh" in settings.peers:
            terminals[SSH], pipes["ssh -T"] = ssh.direct, ssh.pipes
        if "jump" in settings.peers:
            terminals["ssh, jump host"] = ssh.jump
    if "srun" in settings.peers:
        slurm = Slurm(stage)
        terminals[SRUN], sessions["srun true"] = slurm.attach, slurm.srun
    if "local" in settings.peers:
        terminals["local PTY"] = Command([])
    four = [probes.open, probes.echo, probes.bulk, probes.interrupt]
    terminal = Table("A terminal", in_turns(settings.rounds, four, terminals))
    session = Table("A new session", in_turns(settings.rounds, [probes.whole_session], sessions))
    pipe = Table("Pipes", in_turns(settings.rounds, [probes.download], pipes))
    hops = {name: terminals[name] for name in (BERTH, SSH) if name in terminals}
    hops["bare relay"] = Command([str(settings.binaries / "berth-load"), "bare"])
    floor = Table("As many hops", in_turns(settings.rounds, [probes.echo], hops))
    starts = Table("With 5 s of setup", {name: start_from(name, cluster) for name in ("cold", "warm")})
    whole = session.ratio("session_ms", "berth session -- true", "srun true")
    targets = [
        Target("Open, against ssh", terminal.ratio("open_ms", BERTH, SSH), "≤", 0.1),
        Target("A new session, against srun", whole, "≤", 0.25),
        Target("Echo p50, against ssh", terminal.ratio("echo_p50_us", BERTH, SSH), "≤", 1),
        Target("Echo p50, against srun", terminal.ratio("echo_p50_us", BERTH, SRUN), "≤", 1),
        Target("Bulk on a terminal, against ssh", terminal.ratio("bulk_mib_s", BERTH, SSH), "≥", 1),
        Target("Bulk on pipes, against ssh", pipe.ratio("download_mib_s", "berth launch", "ssh -T"), "≥", 0.7),
        Target("Ctrl-C under a flood, against ssh", terminal.ratio("interrupt_ms", BERTH, SSH), "≤", 0.1),
        Target("A warm start, against a cold one", starts.ratio("session_ms", "warm", "cold"), "<", 0.05),
    ]
    return Section("Loopback", [terminal, floor, session, starts, pipe], targets)
