"""Numbered lines through random faults. BERTH_CHAOS_FAULTS sets how many, and BERTH_CHAOS_SEED which."""

import os
import random
import signal
import time

import pytest
from harness.faults import kill, logged, running_mux
from harness.flow import Flow
from harness.machine import FIRST
from harness.network import Network
from harness.site import Site
from harness.waiting import until

FAULTS = int(os.environ.get("BERTH_CHAOS_FAULTS", 9))
SEED = int(os.environ.get("BERTH_CHAOS_SEED", 1))
pytestmark = pytest.mark.timeout(300 + 20 * FAULTS)


def kill_controller(site, dice):
    site.kill_controller()
    time.sleep(dice.uniform(0, 1))
    site.start_controller()


def kill_mux(site, _):
    site.kill_mux()


def upgrade(site, _):
    before = len(site.agent_said("keeper_started"))
    site.keeper.send_signal(signal.SIGHUP)
    until(lambda: len(site.agent_said("keeper_started")) > before, "the new keeper")


def on(host, fault):
    return lambda site, dice: fault(getattr(site, host), dice)


def partition(host, dice):
    host.partition()
    # Some end before either side gives its connection up, and some after.
    time.sleep(dice.choice([0.3, 1, 2, 8]))
    host.heal()


def move(host, _):
    host.move()


KINDS = {"kill controller": kill_controller, "kill mux": kill_mux, "upgrade": upgrade} | {
    f"{fault.__name__} {host}": on(host, fault) for fault in (partition, move) for host in ("laptop_host", "node_host")
}


@pytest.mark.root
def test_lines_arrive_once_and_in_order_through_random_faults(clusters):
    dice = random.Random(SEED)
    # Every kind comes up even in a short round.
    names = [*KINDS, *dice.choices(list(KINDS), k=FAULTS)][:FAULTS]
    dice.shuffle(names)
    with Network() as network:
        site = Site(clusters, network)
        flows = [Flow(site.laptop, on_terminal, pause=0.02) for on_terminal in (True, False)]
        has_recovered = True
        for number, name in enumerate(names):
            print(f"{time.strftime('%X')} fault {number}: {name}")
            dice.choice([site.laptop_host, site.node_host]).lose(dice.choice([0, 5]))
            KINDS[name](site, dice)
            # Now and then the next fault strikes in the middle of the recovery.
            has_recovered = not has_recovered or dice.random() < 0.7
            for flow in flows if has_recovered else ():
                flow.wait_until_moving()
        for flow in flows:
            flow.wait_until_moving()
            flow.finish()
        print("bytes each way:", [flow.returned for flow in flows])


@pytest.mark.parametrize("user", [None, pytest.param(FIRST, marks=pytest.mark.root)], ids=["own", "ordinary"])
def test_a_mux_killed_under_a_flood_loses_and_repeats_nothing(clusters, user):
    cluster, dice = clusters(user).up(), random.Random(SEED)
    node = cluster.home / "nodes/n1"
    flows = [Flow(cluster, on_terminal, pause=0) for on_terminal in (True, False)]
    for _ in range(2 * FAULTS):
        time.sleep(dice.uniform(0, 0.05))
        kill(running_mux(node))
        for flow in flows:
            flow.wait_until_moving()
    for flow in flows:
        flow.finish()
    deaths = logged(node / "agent.log", "mux_died")
    assert len(deaths) == 2 * FAULTS
    print("kills within a read or write:", sum(death["in_transfer"] == "true" for death in deaths))
    print("bytes each way:", [flow.returned for flow in flows])
