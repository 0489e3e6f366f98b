"""A revoked token and a removed node are cut off at once, with all that they have open."""

import json
import urllib.error
import urllib.request

import pytest
from harness.faults import open_shell, shell_pid, wait_for_end
from harness.waiting import PATIENCE, until
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect


class Holder:
    """Somebody who has a token of their own, and nothing else."""

    def __init__(self, cluster, clusters, *options):
        self.url, self.token = cluster.json("status")["controller"]["url"], cluster.run("token", "create", *options)
        self.client = clusters()
        self.client.env |= {"BERTH_URL": self.url, "BERTH_TOKEN": self.token}
        self.headers = {"Authorization": f"Bearer {self.token}"}

    def http(self, path, body=None, **headers):
        data = body and json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, self.headers | headers)
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE)

    def websocket(self, path, **keywords):
        return connect(self.url.replace("http", "ws") + path, additional_headers=self.headers, proxy=None, **keywords)


@pytest.fixture
def holder(cluster, clusters):
    return Holder(cluster, clusters)


@pytest.mark.parametrize("transport", ["quic", "websocket"])
def test_revoking_a_token_ends_its_terminals_and_downloads_and_no_others(cluster, holder, transport):
    holder.client.env["BERTH_TRANSPORT"] = transport
    theirs, _ = open_shell(holder.client)
    other, pid = open_shell(cluster)
    followers = [holder.client.start(command, 1, "-f") for command in ("events", "logs")]
    assert all(follower.stdout.read(1) for follower in followers)
    cluster.run("token", "revoke", holder.token)
    assert theirs.finish() == 255 and b"revoked" in theirs.seen
    for follower in followers:
        assert b"revoked" in follower.communicate(timeout=PATIENCE)[1] and follower.returncode == 255
    assert shell_pid(other) == pid


@pytest.mark.parametrize("subprotocols", [None, ["berth.v1"]], ids=["plain", "protobuf"])
def test_revoking_a_token_closes_its_websockets(cluster, holder, subprotocols):
    with holder.websocket(f"/v1/sessions/{cluster.detached()}/terminal", subprotocols=subprotocols) as socket:
        last = socket.recv(PATIENCE)
        cluster.run("token", "revoke", holder.token)
        with pytest.raises(ConnectionClosed):
            while True:
                last = socket.recv(PATIENCE)
    assert subprotocols or "revoked" in json.loads(last)["message"]


def test_revoking_a_token_ends_its_event_streams_and_voids_its_tickets(cluster, holder):
    session = cluster.detached()
    events = holder.http("/v1/events", Accept="text/event-stream")
    ticket = json.load(holder.http("/v1/tickets", {"purpose": "terminal"}))["ticket"]
    cluster.run("token", "revoke", holder.token)
    assert b"data:" not in b"".join(events)
    with pytest.raises(urllib.error.HTTPError, match="401") as refusal:
        holder.http(f"/v1/sessions/{session}/terminal?ticket={ticket}")
    assert b"revoked" in refusal.value.read()


def test_expiry_ends_no_open_terminal_and_the_token_can_still_be_revoked(cluster, clusters):
    holder = Holder(cluster, clusters, "--lifetime=4s")
    terminal, pid = open_shell(holder.client)
    until(lambda: b"expired" in holder.client.attempt("list")[2], "the token to expire")
    # Making a token sweeps the expired ones away.
    cluster.run("token", "create")
    assert shell_pid(terminal) == pid
    cluster.run("token", "revoke", holder.token)
    assert terminal.finish() == 255


def test_a_node_that_is_removed_loses_its_viewers_and_ends_its_sandboxes(cluster):
    terminal, pid = open_shell(cluster)
    _, keeper, _ = cluster.pids()
    cluster.run("node", "remove", "n1")
    assert terminal.finish() == 255 and b"n1 was removed" in terminal.seen
    assert "n1 was removed" in cluster.wait_for_state(1, "failed")["reason"]
    wait_for_end(pid)
    wait_for_end(keeper)
