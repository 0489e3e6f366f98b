"""Every route and every request of the wire protocol, against every kind of caller."""

import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest
from harness.api import Api
from harness.machine import FIRST, SECOND
from harness.wire import field, fields, first_answer, opening

PROTO = Path(__file__).parents[2] / "proto"
SECRET = "the-owners-secret"
STATUS_OF_CODE = [500, 400, 401, 403, 404, 409, 429, 503]
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}
# Runs in a session: its credential is its socket.
RELAY = """import os, socket, sys
link = socket.socket(socket.AF_UNIX)
link.connect(os.environ["BERTH_SOCKET"])
link.sendall(sys.stdin.buffer.read())
answer = link.makefile("rb")
sys.stdout.buffer.write(answer.read(int.from_bytes(answer.read(4), "big")))"""

CALLERS = ("nobody", "other", "owner", "inside", "admin")
USERS, ADMIN, OWNER = "other owner admin", "admin", "owner inside"
OVERSEERS, LISTERS, ALL = "owner inside admin", "other owner inside admin", " ".join(CALLERS)
ID = {"id": "{id}"}
SNAPSHOT = ID | {"name": "absent"}


@dataclass
class Row:
    """`{id}` is a session of the owner's. Those who are `allowed` get a success, or else the status `gives`."""

    route: str | None
    request: str | None
    allowed: str
    arguments: dict | None = None
    body: dict | None = None
    gives: int | None = None
    ends: bool = False


TABLE = [
    Row("POST /v1/sessions", "call create", USERS, {"request": {}, "attended": False}),
    Row("GET /v1/sessions", "call list", LISTERS),
    Row("GET /v1/sessions/{id}", "call show", OVERSEERS, ID),
    Row(None, "call wait", OVERSEERS, ID | {"state": "pending"}),
    Row("DELETE /v1/sessions/{id}", "call cancel", OVERSEERS, ID, ends=True),
    Row("POST /v1/sessions/{id}/extend", "call extend", OWNER, ID, {"by": "1m"}),
    Row("POST /v1/sessions/{id}/transition", "call transition", ADMIN, ID, {"to": "pending"}, gives=409),
    Row("POST /v1/sessions/{id}/pause", "call act", OVERSEERS, ID | {"action": "pause"}, ends=True),
    Row("POST /v1/sessions/{id}/finish", "call act", OVERSEERS, ID | {"action": "finish"}, ends=True),
    Row("POST /v1/sessions/{id}/resume", "call act", OVERSEERS, ID | {"action": "resume"}, gives=409),
    Row("POST /v1/sessions/{id}/retry", "call act", OWNER, ID | {"action": "retry"}, gives=409),
    Row("POST /v1/sessions/{id}/continue", "call act", OWNER, ID | {"action": "continue"}, gives=409),
    Row("POST /v1/sessions/{id}/tasks", "call submit", OWNER, ID, {"argv": ["true"]}),
    Row("GET /v1/sessions/{id}/snapshots", None, OVERSEERS),
    Row("POST /v1/sessions/{id}/snapshots", "call snapshot", OWNER, ID | {"action": "create"}, {"name": "-"}, 400),
    Row("GET /v1/sessions/{id}/snapshots/{name}", "download snapshot", OWNER, SNAPSHOT | {"rank": 0}, gives=404),
    Row(
        "DELETE /v1/sessions/{id}/snapshots/{name}", "call snapshot", OWNER, SNAPSHOT | {"action": "delete"}, gives=404
    ),
    Row("POST /v1/sessions/{id}/snapshots/{name}/restore", None, OWNER, gives=404),
    Row("GET /v1/sessions/{id}/evidence", "download evidence", OVERSEERS, ID, gives=404),
    Row("GET /v1/templates", "call templates", USERS),
    Row("POST /v1/templates", "call apply_template", ADMIN, {"text": "name: lab"}, {"name": "lab"}),
    Row("GET /v1/templates/{name}", "call template", USERS, {"name": "absent"}, gives=404),
    Row("DELETE /v1/templates/{name}", "call delete_template", ADMIN, {"name": "absent"}, gives=404),
    Row("POST /v1/events", None, ADMIN, gives=400),
    Row("GET /v1/sessions/{id}/terminal", "open", OWNER),
    Row("GET /v1/sessions/{id}/logs", "download log", OWNER, ID | {"follow": False}),
    Row("GET /v1/sessions/{id}/outputs", "call outputs", OWNER, ID),
    Row("GET /v1/sessions/{id}/outputs/{path}", "download output", OWNER, ID | {"path": "absent"}, gives=404),
    Row("GET /v1/sessions/{id}/recording", "download recording", "owner admin", ID, gives=409),
    Row("GET /v1/events", "call events", LISTERS),
    Row("GET /v1/events?session={id}", "download events", OVERSEERS, {"session": "{id}"}),
    Row("GET /v1/nodes", "call nodes", USERS),
    Row("POST /v1/nodes/{name}/{action}", "call node", ADMIN, {"name": "n1", "action": "resume"}),
    Row("POST /v1/join-tokens", "call join_token", ADMIN, body={"lifetime": "1m"}),
    Row("POST /v1/tokens", "call create_token", USERS),
    Row("POST /v1/tokens", "call create_token", ADMIN, body={"user": "somebody"}),
    Row("GET /v1/tokens", "call tokens", USERS),
    Row("DELETE /v1/tokens/{token}", "call revoke_token", USERS, {"id": "absent"}, gives=404),
    Row("POST /v1/tickets", "call ticket", USERS, body={"purpose": "login"}),
    Row("GET /v1/whoami", "call whoami", LISTERS),
    Row("GET /metrics", None, USERS),
    Row("GET /healthz", None, ALL),
    Row("GET /openapi.json", None, ALL),
    # What it carries is checked as on QUIC.
    Row("GET /v1/stream", None, ALL),
    # These take a ticket and a join token.
    Row("POST /v1/login", None, "", body={"ticket": "wrong"}),
    Row(None, "join", ""),
]


def shape(route):
    return re.sub(r"\{\w+\}", "{}", route.partition("?")[0])


def variants(kind):
    """Of an enum of the wire protocol's JSON."""
    body = re.search(rf"pub enum {kind} \{{(.*?)^\}}", (PROTO / "src/api.rs").read_text(), re.S | re.M)[1]
    names = re.findall(r"^    ([A-Z]\w+)", body, re.M)
    return {f"{kind} {'_'.join(re.findall('[A-Z][a-z]*', name))}".lower() for name in names}


def test_the_table_is_whole(cluster):
    paths = Api.of(cluster).get("/openapi.json")["paths"]
    routes = {shape(f"{method.upper()} {path}") for path in paths for method in paths[path]} | {"GET /openapi.json"}
    assert routes == {shape(row.route) for row in TABLE if row.route}
    request = re.search(r"message Request \{(.*?)^\}", (PROTO / "wire/terminal.proto").read_text(), re.S | re.M)[1]
    kinds = set(re.findall(r"(\w+) = \d+;", request)) - {"call", "download"}
    assert kinds | variants("Call") | variants("Download") == {row.request for row in TABLE if row.request}


def encode(row, session):
    kind, _, name = row.request.partition(" ")
    if name:
        text = json.dumps({kind: name} | (row.arguments or {}) | (row.body or {})).replace('"{id}"', str(session))
        return field({"call": 1, "download": 4}[kind], text.encode())
    terminal = field(1, session) + b"\x19viewer.1" + field(5, field(2, b"true"))
    return {"open": field(2, terminal), "join": field(3, field(1, b"n9"))}[kind]


def outcome(frame):
    error = fields(frame).get(3)
    return (200 if error is None else STATUS_OF_CODE[fields(error).get(1, 0)]), frame.decode(errors="replace")


class World:
    def __init__(self, cluster, owner):
        self.owner, admin = owner, Api.of(cluster)
        self.apis = {"other": Api.of(cluster, SECOND.name), "owner": Api.of(cluster, FIRST.name), "admin": admin}
        self.session, self.sibling = self.new_session(), owner.detached("--name", f"sibling-{SECRET}")
        # A session holds no token, even if its creator had one.
        inherited = owner.sh(self.session, "echo ${BERTH_TOKEN-}")
        self.apis |= {"nobody": Api(admin.url), "inside": Api(admin.url, inherited)}

    def new_session(self):
        return self.owner.detached("--name", SECRET, env={"BERTH_TOKEN": self.apis["owner"].token})

    def by_http(self, row, caller, session):
        method, path = row.route.format(id=session, token="absent", path="absent", name="n1", action="resume").split()
        headers = UPGRADE if path.endswith(("/terminal", "/stream")) else {}
        with self.apis[caller].request(method, path, headers, json=row.body, stream=True) as response:
            return response.status_code, "" if response.status_code == 101 else response.text

    def by_wire(self, row, caller, session, home=None):
        sent = opening(self.apis[caller].token, encode(row, session))
        if caller != "inside":
            return outcome(first_answer(self.apis[caller].url.removeprefix("http://"), sent))
        return outcome(self.owner.attempt("launch", home or session, "--", "python3", "-Sc", RELAY, input=sent)[1])

    def faults(self, row, caller, way):
        is_by_http = way == self.by_http
        # Over HTTP, a session is nobody.
        who = "nobody" if caller == "inside" and is_by_http else caller
        is_allowed = who in row.allowed.split()
        status, text = way(row, caller, self.new_session() if row.ends and is_allowed else self.session)
        if is_allowed:
            is_right = status == row.gives if row.gives else status < 300
        else:
            is_right = status in ((401, 429) if who == "nobody" or "login" in (row.route or "") else (403,))
        hidden = {"nobody": SECRET, "other": SECRET, "inside": "sibling"}.get(who)
        if not is_right or hidden and hidden in text or who == "other" and FIRST.name in text:
            yield f"{row.route if is_by_http else row.request} as {caller}: {status} {text:.200}"
        if who == "inside" and "{id}" in f"{row.route}{row.arguments}":
            status, text = way(row, caller, self.sibling, home=self.session)
            if status != 403:
                yield f"{row.request} from inside, for another session of the owner's: {status} {text:.200}"


@pytest.mark.root
def test_each_caller_may_do_what_the_table_says(cluster, guest):
    world = World(cluster, guest(cluster, FIRST))
    ways = [(row, world.by_http) for row in TABLE if row.route] + [(row, world.by_wire) for row in TABLE if row.request]
    cases = [world.faults(row, caller, way) for row, way in ways for caller in CALLERS]
    with ThreadPoolExecutor(4) as pool:
        faults = sum(pool.map(list, cases), [])
    assert not faults, "\n".join(faults)
    assert cluster.show(world.session)["state"] in ("ready", "running")
    token = world.apis["owner"].post("/v1/tokens")
    world.apis["other"].problem(404, "DELETE", f"/v1/tokens/{token['id']}")
    assert Api(world.apis["owner"].url, token["token"]).get("/v1/whoami")["user"] == FIRST.name
