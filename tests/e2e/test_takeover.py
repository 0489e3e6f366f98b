"""Three controllers under steady creations and typing, while the leader and the database fail. With -s, the tests
print how long each takeover took. BERTH_TAKEOVERS sets how often each fault is made."""

import collections
import contextlib
import itertools
import json
import os
import re
import threading
import time

import pytest
from harness.controllers import Controllers
from harness.faults import logged, open_shell, shell_pid, stopped
from harness.flow import Flow
from harness.network import Network
from harness.postgres import Postgres
from harness.waiting import until

ROUNDS = int(os.environ.get("BERTH_TAKEOVERS", 1))
pytestmark = pytest.mark.timeout(300 * ROUNDS)


class Load:
    """Makes sessions, and tries to be the second viewer of session 1, which is sensitive."""

    def __init__(self, site):
        self.site, self.user, self.acknowledged, self.intrusions = site, site.user, [], []
        self.terminal, self.pid = open_shell(site.user, "--sensitive", "-C", "name:n1")
        self.flows = [Flow(site.user, on_terminal, 0.05) for on_terminal in (True, False)]
        self.ending = threading.Event()
        self.threads = [threading.Thread(target=work, daemon=True) for work in (self._create, self._intrude)]
        for thread in self.threads:
            thread.start()

    def _create(self):
        for name in map("s{}".format, itertools.count()):
            code, session, _ = self.user.attempt("session", "--detach", "--no-wait", "-J", name)
            if code == 0:
                self.acknowledged.append((int(session), name))
            if self.ending.wait(0.3):
                return

    def _intrude(self):
        while not self.ending.wait(0.3):
            self.intrusions.append(self.user.attempt("launch", 1, "--", "true"))

    def wait_until_moving(self):
        for flow in self.flows:
            flow.wait_until_moving()
        assert shell_pid(self.terminal) == self.pid

    def wait_for_creation(self):
        before = len(self.acknowledged)
        until(lambda: len(self.acknowledged) > before + 1, "new sessions")

    def finish(self):
        self.ending.set()
        for thread in self.threads:
            thread.join()
        until(self.site.are_nodes_up, "the nodes")
        self.user.wait_for_state(self.acknowledged[-1][0], "ready")
        for flow in self.flows:
            flow.finish()
        known = {(session["id"], session["name"]) for session in self.user.json("list")["items"] if "name" in session}
        assert known >= set(self.acknowledged) and len(dict(self.acknowledged)) == len(self.acknowledged)
        placed = "SELECT session_id FROM events WHERE state = 'starting' AND topic IS NULL"
        assert max(collections.Counter(self.site.postgres.query(placed).split()).values()) == 1
        built = [line for node in self.site.nodes for line in logged(node.home / "agent.log", "sandbox_built")]
        assert max(collections.Counter(re.match(r"\d+", line["sandbox"])[0] for line in built).values()) == 1
        assert all(code == 255 for code, _, _ in self.intrusions)
        assert any(b"one viewer" in said for _, _, said in self.intrusions)
        typed = [json.loads(line) for line in self.user.run("recording", 1).splitlines()[1:]]
        assert any("pid=" in event[2] for event in typed)


@contextlib.contextmanager
def killed(controller):
    controller.kill()
    yield
    controller.start()


def frozen(controller):
    return stopped(controller.process.pid)


@contextlib.contextmanager
def cut_off(controller):
    controller.host.partition()
    yield
    controller.host.heal()


@contextlib.contextmanager
def cut_off_from_the_database(controller):
    controller.host.nft("table ip db { chain out { type filter hook output priority 0; meta l4proto tcp drop; }; }")
    yield
    controller.host.nft("delete table ip db")


def take_over(site, load, fault):
    old = until(site.leader, "a leader")
    followed = len(old.said("following"))
    leads = sum(len(controller.said("lead_taken")) for controller in site.all)
    with fault(old):
        began = time.monotonic()
        until(lambda: sum(len(controller.said("lead_taken")) for controller in site.all) > leads, "a takeover")
        new = {"BERTH_URL": site.leader().address}
        until(lambda: site.user.attempt("token", "create", env=new)[0] == 0, "a change to be stored")
        stored = time.monotonic() - began
        load.wait_until_moving()
        print(f"{fault.__name__}: a change after {stored:.1f} s, all terminals after {time.monotonic() - began:.1f} s")
        load.wait_for_creation()
    until(lambda: len(old.said("following")) > followed, "the old leader to follow")
    load.wait_until_moving()


def under_load(site):
    site.add_node()
    site.add_node()
    load = Load(site)
    load.wait_for_creation()
    return load


def test_the_leader_is_killed_and_frozen_and_postgres_restarts(clusters, work):
    with Postgres(work / "postgres") as postgres:
        site = Controllers(clusters, postgres)
        load = under_load(site)
        for fault in [killed, frozen] * ROUNDS:
            take_over(site, load, fault)
        postgres.stop()
        load.wait_until_moving()
        postgres.start()
        load.wait_for_creation()
        load.finish()


@pytest.mark.root
def test_the_leader_is_cut_off(clusters, work):
    with Network() as network, Postgres(work / "postgres", network.host()) as postgres:
        site = Controllers(clusters, postgres, network=network)
        load = under_load(site)
        for fault in [cut_off, cut_off_from_the_database] * ROUNDS:
            take_over(site, load, fault)
        load.finish()
