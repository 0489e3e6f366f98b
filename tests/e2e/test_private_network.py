"""A network that only one session's nodes share."""

import hashlib
import json
import socket

import pytest

SERVE = """
import hashlib, socket
server = socket.create_server(("", 5000))
print("listening", flush=True)
while True:
    peer, _ = server.accept()
    peer.sendall(hashlib.sha256(peer.makefile("rb").read()).hexdigest().encode())
    peer.close()
"""

SEND = """
import socket, sys
peer = socket.create_connection((sys.argv[1], 5000), timeout=50)
peer.sendall(sys.stdin.buffer.read())
peer.shutdown(socket.SHUT_WR)
print(peer.recv(64).decode())
"""


def serve(cluster, session):
    server = cluster.start("launch", session, "--node=n2", "--", "python3", "-c", SERVE)
    assert server.stdout.readline() == b"listening\n"


def test_nodes_reach_each_other_by_name(either):
    session = either.up("-N2").detached("-N2", "--network=private")
    serve(either, session)
    data = bytes(range(256)) * 8192
    for node, name in (("n1", "n2"), ("n2", "n2"), ("n2", "localhost")):
        answer = either.run("launch", session, "--node", node, "--", "python3", "-c", SEND, name, input=data)
        assert answer == hashlib.sha256(data).hexdigest()


@pytest.mark.root
def test_neither_other_sessions_nor_the_host_have_a_way_in(clusters):
    cluster = clusters().up("-N2")
    one, other = (cluster.detached("-N2", "--network=private") for _ in range(2))
    serve(cluster, one)
    code, _, stderr = cluster.attempt("launch", other, "--", "python3", "-c", SEND, "n2")
    assert code == 1 and b"ConnectionRefusedError" in stderr
    # Its one link is a TUN device, so no socket on the host takes packets for it.
    links = json.loads(cluster.sh(one, "ip -json -details link"))
    assert [link["linkinfo"]["info_kind"] for link in links if "UP" in link["flags"] and link["ifname"] != "lo"] == [
        "tun"
    ]


def test_only_the_default_network_is_the_hosts(cluster):
    with socket.create_server(("127.0.0.1", 0)) as server:
        connect = ("--", "bash", "-c", f": </dev/tcp/127.0.0.1/{server.getsockname()[1]}")
        assert cluster.attempt("session", *connect)[0] == 0
        assert cluster.attempt("session", "--network=private", *connect)[0] == 1
