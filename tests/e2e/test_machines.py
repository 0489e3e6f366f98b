"""A cluster of three machines, made with the commands that an operator uses."""

import fcntl
import json
import os
import shutil

import pytest
from harness.machine import FIRST
from harness.network import Network
from harness.stock import ssh_config, tools
from harness.waiting import PATIENCE, until

pytestmark = pytest.mark.root


@pytest.fixture
def machines(clusters):
    with Network() as network:

        def add(*arguments, **keywords):
            machine, host = clusters(*arguments, **keywords), network.host()
            machine.prefix, machine.address = host.prefix, f"{host.address}:7411"
            return machine

        yield add


def start_controller(head):
    head.start("controller", "--listen", "0.0.0.0:7411")
    until((head.home / "controller.sock").exists, "the controller to listen")
    head.run("login")
    return head


@pytest.fixture
def head(machines):
    return start_controller(machines())


def wait_for_nodes(head, *names):
    def up():
        return [node["name"] for node in head.json("nodes")["items"] if node["state"] == "up"]

    until(lambda: up() == list(names), f"the nodes {names}")


def join(head, node, name):
    token = head.run("node", "join-token")
    agent = node.start("agent", "--controller", head.address, "--name", name, "--join", token)
    wait_for_nodes(head, name)
    return agent


def last_words(process):
    stderr = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 255
    return stderr.decode().splitlines()[-1]


def test_a_user_on_one_machine_works_on_the_others(head, machines, stage, work):
    one, two, laptop = machines(), machines(binary=stage / "bin/berth-agent"), machines(FIRST)
    join(head, one, "one")
    (work / "token").write_text(head.run("node", "join-token", "two"))
    two.start("--controller", head.address, "--name", "two", "--join-file", work / "token")
    wait_for_nodes(head, "one", "two")

    login = laptop.terminal("login", head.address)
    login.expect(b"Token")
    token = head.run("token", "create", "--user", FIRST.name).encode()
    login.type(token + b"\r")
    assert login.finish() == 0 and token not in login.seen

    script = "berth launch --all --label -- sh -c 'echo $USER $(hostname -I)' | sort"
    terminal = laptop.terminal("session", "-N2", "--", "sh", "-c", script)
    assert terminal.finish() == 0
    addresses = [machine.address.removesuffix(":7411") for machine in (one, two)]
    assert terminal.seen.decode() == f"0: {FIRST.name} {addresses[0]}\r\n1: {FIRST.name} {addresses[1]}\r\n"


def test_a_node_needs_its_token_only_once_and_stays_out_when_removed(head, machines):
    node = machines()
    agent = join(head, node, "one")
    agent.terminate()
    assert agent.wait(PATIENCE) == 0
    wait_for_nodes(head)
    agent = node.start("agent")
    wait_for_nodes(head, "one")
    head.run("node", "remove", "one")
    assert "one was removed" in last_words(agent)
    assert "one was removed" in last_words(node.start("agent"))
    join(head, node, "one")


def test_an_agent_without_a_valid_token_is_refused(head, machines):
    other = start_controller(machines())
    join(head, machines(), "taken")
    for name, token, words in (
        ("new", head.run("token", "create"), "a user's token"),
        ("new", head.run("node", "join-token", "--lifetime=1ms"), "expired"),
        ("new", head.run("node", "join-token", "old"), "is for old"),
        ("new", other.run("node", "join-token"), "another cluster"),
        ("taken", head.run("node", "join-token"), "taken"),
    ):
        agent = machines().start("agent", "--controller", head.address, "--name", name, "--join", token)
        assert words in last_words(agent)
    wait_for_nodes(head, "taken")


def test_an_agent_without_a_valid_certificate_is_refused(head, machines):
    def identity(controller, name):
        node = machines()
        agent = join(controller, node, name)
        agent.terminate()
        agent.wait(PATIENCE)
        return json.loads((node.home / "agent/identity.json").read_text())

    one, two, foreign = identity(head, "one"), identity(head, "two"), identity(start_controller(machines()), "one")
    for wrong, words in ((foreign, "certificate"), (two, "not issued to")):
        node = machines()
        (node.home / "agent").mkdir(parents=True)
        content = one["content"] | {"credential": wrong["content"]["credential"]}
        (node.home / "agent/identity.json").write_text(json.dumps(one | {"content": content}))
        assert words in last_words(node.start("agent"))
    wait_for_nodes(head)


def test_a_log_that_nobody_reads_holds_up_no_daemon(machines):
    head, node, (reader, full) = machines(), machines(), os.pipe()
    os.write(full, bytes(fcntl.fcntl(full, fcntl.F_GETPIPE_SZ)))
    head.start("controller", "--listen", "0.0.0.0:7411", stderr=full)
    until((head.home / "controller.sock").exists, "the controller to listen")
    token = head.run("node", "join-token")
    options = ("--controller", head.address, "--name=one", "--join", token, "--set=policy.min_uid=0")
    node.start("agent", *options, stderr=full)
    wait_for_nodes(head, "one")
    assert head.run("session", "--", "echo", "served") == "served"
    os.close(reader)
    os.close(full)
    assert head.run("session", "--", "echo", "served") == "served"


def test_ssh_reaches_a_node_that_has_only_the_agent_and_hides_even_that(head, machines, stage, work):
    (work / "sbin").mkdir(mode=0o700)
    shutil.copy(stage / "bin/berth-agent", work / "sbin")
    for name in ("one", "two"):
        token = head.run("node", "join-token")
        machines(binary=work / "sbin/berth-agent").start("--controller", head.address, "--name", name, "--join", token)
    wait_for_nodes(head, "one", "two")
    laptop = machines(FIRST)
    laptop.run("login", head.address, input=head.run("token", "create", "--user", FIRST.name).encode())
    ssh = ("ssh", "-F", ssh_config(laptop), f"berth-{laptop.detached('-N2', '--export=NONE')}.two")
    assert tools(laptop).run(*ssh, "echo $BERTH_NODE $(id -un)") == f"two {FIRST.name}"
    assert "beside berth-agent" in tools(laptop).refusal(*ssh, "ssh one true")
