"""`berth forward`."""

import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import faults
from harness.machine import FIRST
from harness.servers import ECHO, ask, connect, free_port, read_all, serve
from harness.stock import tools
from harness.waiting import until


def forward(cluster, session, port, *options):
    """Returns the local port, and the command."""
    process = cluster.start("forward", session, f"0:{port}", *options)
    return int(process.stdout.readline() or pytest.fail(process.stderr.read().decode())), process


@pytest.mark.root
def test_it_reaches_a_private_network_on_any_node(clusters):
    cluster = clusters().up("-N2")
    session = cluster.detached("-N2", "--network=private")
    port, _ = forward(cluster, session, serve(cluster, session, ECHO, "--node=n2")[0], "--node=n2")
    words = [b"word %d" % number for number in range(20)]
    with ThreadPoolExecutor(len(words)) as pool:
        assert list(pool.map(lambda word: ask(connect(port), word), words)) == words


def test_a_connection_outlives_the_controller(cluster):
    session = cluster.detached()
    peer, data = connect(forward(cluster, session, serve(cluster, session)[0])[0]), os.urandom(16 << 20)
    with peer, ThreadPoolExecutor() as pool:
        pool.submit(lambda: (peer.sendall(data), peer.shutdown(socket.SHUT_WR)))
        first = peer.recv(1)
        faults.kill(cluster.pids()[0])
        cluster.up()
        assert first + read_all(peer) == data


def test_a_server_that_has_said_all_can_still_listen(cluster):
    session = cluster.detached()
    port, server = serve(cluster, session, "peer.sendall(b'all'); peer.shutdown(1); print(peer.recv(9), flush=True)")
    with connect(forward(cluster, session, port)[0]) as peer:
        assert read_all(peer) == b"all"
        peer.sendall(b"more")
        assert server.stdout.readline() == b"b'more'\n"


def test_connections_neither_end_a_session_nor_keep_it_nor_reach_its_log(cluster):
    terminal = cluster.terminal("session", "--", "sh", "-c", "echo ready; read _; exit 5")
    terminal.expect(b"ready")
    port, server = serve(cluster, 1, then="os.fork() and os._exit(0)")
    assert server.wait() == 0
    local, process = forward(cluster, 1, port)
    assert ask(connect(local), b"secret") == b"secret"
    with connect(local) as idle:
        idle.sendall(b"x")
        assert (idle.recv(1), cluster.show(1)["state"]) == (b"x", "running")
        terminal.type(b"\r")
        assert (terminal.finish(), cluster.show(1)["exit_code"], process.wait()) == (5, 5, 0)
    log = cluster.run("logs", 1)
    assert "ready" in log and "secret" not in log


def test_traffic_keeps_a_session_from_being_paused_and_a_silent_connection_does_not(clusters):
    cluster = clusters().up(vcluster__interactive__idle_pause="3s")
    port, server = serve(cluster, cluster.detached(), then="os.fork() and os._exit(0)")
    assert server.wait() == 0
    with connect(forward(cluster, 1, port)[0]) as peer:
        for _ in range(25):
            peer.sendall(b"x")
            assert peer.recv(1) == b"x"
            time.sleep(0.2)
        assert cluster.show(1)["state"] == "ready"
        assert cluster.wait_for_state(1, "paused")["reason"] == "idle"


def test_a_closed_port_resets_the_connection_and_says_why(cluster):
    session = cluster.detached()
    port, process = forward(cluster, session, free_port())
    with connect(port) as peer, pytest.raises(ConnectionResetError):
        peer.recv(1)
    assert b"start the server there" in process.stderr.readline()
    assert (process.poll(), cluster.show(session)["state"]) == (None, "ready")


def test_ending_the_command_closes_its_connections_on_the_node(cluster):
    session = cluster.detached()
    port, server = serve(cluster, session, "peer.sendall(b'x'); peer.recv(1); print('closed', flush=True)")
    local, process = forward(cluster, session, port)
    with connect(local) as peer:
        assert peer.recv(1) == b"x"
        process.terminate()
        assert (process.wait(), server.stdout.readline()) == (143, b"closed\n")


@pytest.mark.root
def test_another_user_on_this_machine_is_refused(cluster, clusters):
    session = cluster.detached()
    port, process = forward(cluster, session, serve(cluster, session, "peer.sendall(b'private')")[0])
    assert tools(clusters(FIRST)).attempt("bash", "-c", f"cat </dev/tcp/127.0.0.1/{port}")[1] == b""
    assert f"from uid {FIRST.uid}" in process.stderr.readline().decode()
    assert read_all(connect(port)) == b"private"


def test_what_cannot_work_is_refused_at_once(cluster):
    session = cluster.detached()
    assert "9000:8888" in cluster.refusal("forward", session, "70000")
    assert "only n1" in cluster.refusal("forward", session, "8888", "--node=n9")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "0:80" in cluster.refusal("forward", session, f"{taken.getsockname()[1]}:80")
    cluster.run("cancel", session, "--wait")
    assert "not running" in cluster.refusal("forward", session, "8888")


def test_a_sensitive_session_takes_no_connection_and_audits_the_try(cluster):
    session = cluster.detached("--sensitive")
    assert "is sensitive" in cluster.refusal("forward", session, "0:8888")
    assert "is sensitive" in cluster.refusal("ssh-proxy", session)
    until(lambda: cluster.run("events", session, "-o", "json").count("no ssh and no forwarding") == 2, "two events")
