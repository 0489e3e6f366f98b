"""A client 50 ms of round trip away from the controller and sshd, without loss and with 1% of it.

The client has one network namespace; the controller, its agent and sshd share another. Between them is a line of two
TUN devices with an MTU of 1,500 and no offloads, which delays every IP packet by 25 ms and drops each, in either
direction, by chance. It sets no limit on bandwidth. The round trip is measured with UDP on the idle line, and the
loss is counted over all traffic, with any overflow of the devices' queues.

berth and ssh take turns at the probes open, echo, bulk and interrupt. Bulk is cut off after 4 s, and includes the
start of the congestion window. TCP uses the kernel's default congestion control, which the tables name.
"""

from pathlib import Path

from ..figures import Section, Table, Target
from ..network import SERVER, Network
from ..peers.berth import Cluster
from ..peers.openssh import OpenSsh
from ..probes import Probes, in_turns
from ..settings import Settings
from ..stage import Stage

ROUND_TRIP_MS = 50
BERTH, SSH = "berth attach", "ssh"


def run(stage: Stage, settings: Settings) -> Section:
    probes = Probes(stage, settings, longest_bulk_s=settings.scaled(4))
    four = [probes.open, probes.echo, probes.bulk, probes.interrupt]
    lines = Table("The line", {})
    section = Section(f"{ROUND_TRIP_MS} ms away", [lines])
    for name, loss in (("no loss", 0), ("1% loss", 0.01)):
        inner = stage.within("far")
        network = Network(inner, settings, ROUND_TRIP_MS, loss)
        inner.enter_context(network.server.entered())
        congestion = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
        commands = {BERTH: Cluster(inner, settings, SERVER).attach}
        if "ssh" in settings.peers:
            commands[SSH] = OpenSsh(inner, SERVER).direct
        round_trip = network.round_trip_ms()
        with network.client.entered():
            table = Table(f"With {name} (TCP: {congestion})", in_turns(settings.rounds, four, commands))
        lines.rows[name] = {"round_trip_ms": round_trip, **network.traffic()}
        inner.close()
        for row in table.rows.values():
            row["open_round_trips"] = row["open_ms"] / round_trip
        berth, where = table.rows[BERTH], f"{ROUND_TRIP_MS} ms, {name}"
        section.tables.append(table)
        section.targets += [
            Target(f"{where}: echo p50, against the round trip", berth["echo_p50_us"] / 1e3 / round_trip, "≤", 1.1),
            Target(f"{where}: open, against the round trip", berth["open_round_trips"], "≤", 3),
            Target(f"{where}: bulk, against ssh", table.ratio("bulk_mib_s", BERTH, SSH), "≥", 0.8),
            Target(f"{where}: Ctrl-C, against ssh", table.ratio("interrupt_ms", BERTH, SSH), "<", 1),
        ]
    return section
