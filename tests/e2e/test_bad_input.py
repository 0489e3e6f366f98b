"""Each mistake and each shortage gives one clear line, and running sessions go on."""

import socket

import pytest
from harness.servers import free_port
from harness.waiting import until

ECHO = "stty -echo; echo ready; exec cat"


def still_echoes(terminal):
    terminal.type(b"still here\r")
    terminal.expect(b"still here")


def test_mistakes(cluster):
    bystander = cluster.script(cluster.detached(), ECHO)
    bystander.expect(b"ready")
    cluster.run("session", "--", "true")
    for command, words in (
        ("attach 7", "no session 7"),
        ("launch 7 -- true", "no session 7"),
        ("show 7", "no session 7"),
        ("cancel 7", "no session 7"),
        ("attach 2", "session 2 is not running"),
        ("attach seven", "seven"),
        ("attach 99999999999999999999", "99999999999999999999"),
        ("show 18446744073709551615", "18446744073709551615"),
        ("attach 1 --terminal 9", "terminal 9"),
        ("launch 1", "CMD"),
        ("session --walltime soon", "soon"),
        ("session --walltime=-1h", "-1h"),
        ("session --walltime 99999999999999999h", "99999999999999999h"),
        ("extend 1 later", "later"),
        ("session --mem lots", "lots"),
        ("session --nodes 0", "between 1 and"),
        ("session --constraint :x", "KEY:VALUE"),
        ("session --view tools", "needs a uenv"),
        ("session --uenv a//b", "a//b"),
        ("session --waltime 1h", "--walltime"),
        ("session -f missing.yaml", "missing.yaml"),
        ("node drain n9", "no node"),
        ("token revoke nothing", "no such token"),
        ("list -o xml", "xml"),
    ):
        assert words in cluster.refusal(*command.split())
    still_echoes(bystander)


def test_a_controller_that_is_not_there(clusters):
    cluster = clusters()
    assert "no cluster is known" in cluster.refusal("list")
    cluster.up().run("down")
    assert "cannot reach the controller" in cluster.refusal("list")
    assert "cannot reach the controller" in cluster.refusal("session")


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM], ids=["udp", "tcp"])
def test_a_taken_port(clusters, kind):
    cluster = clusters().up()
    port = int(cluster.json("status")["controller"]["url"].rpartition(":")[2])
    cluster.run("down")
    with socket.socket(type=kind) as squatter:
        squatter.bind(("127.0.0.1", port))
        assert f"cannot listen on 127.0.0.1:{port}" in clusters().refusal("controller", f"--listen=127.0.0.1:{port}")
        assert f"cannot listen on 127.0.0.1:{port}" in cluster.refusal("up")
    cluster.up()


def fill(cluster, words):
    """Opens terminals until one is refused; the others must go on, and closing one must make room."""
    session, terminals = cluster.detached(), []
    while True:
        assert len(terminals) < 40
        terminal = cluster.script(session, ECHO)
        if terminal.match(rb"ready|\[berth\] ")[0] != b"ready":
            break
        terminals.append(terminal)
    assert terminal.finish() == 255
    assert words in terminal.seen and terminal.seen.count(b"\n") == 1
    for terminal in terminals:
        still_echoes(terminal)
    terminals[0].type(b"\x04")
    assert terminals[0].finish() == 0
    until(lambda: cluster.script(session, "true").finish() == 0, "room for a terminal")
    cluster.run("cancel", session, "--wait")


@pytest.mark.root
def test_no_ptys_left(clusters):
    cluster = clusters()
    few = 'mount -n -t devpts -o newinstance,max=3 few /dev/pts && exec "$@"'
    cluster.prefix = ["unshare", "--mount", "--propagation=private", "sh", "-c", few, "-"]
    cluster.up().prefix = []
    fill(cluster, b"no PTYs left")


def test_no_descriptors_left(either):
    either.prefix = ["prlimit", "--nofile=64"]
    either.up().prefix = []
    fill(either, b"no descriptors left")


def test_up_listens_where_it_is_told_to_or_says_why_not(clusters):
    cluster, address = clusters(), f"127.0.0.2:{free_port()}"
    code, _, said = cluster.attempt("up", "--set=controller.listen=127.0.0.1:0")
    assert code == 255 and b"a port other than 0" in said
    cluster.up(controller__listen=address)
    assert cluster.json("status")["controller"]["url"] == f"http://{address}"
    assert cluster.sh(cluster.detached(), "echo there") == "there"
