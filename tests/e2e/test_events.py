"""CloudEvents: out to webhooks, and in from a lab's portal and its grader."""

import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from cloudevents.v1.conversion import to_binary, to_structured
from cloudevents.v1.http import CloudEvent, from_http, from_json
from harness.api import Api
from harness.labs import apply, restart_controller, states
from harness.waiting import until
from standardwebhooks import Webhook

SECRET = "whsec_" + base64.b64encode(b"a secret of some length").decode()


@pytest.fixture
def hook():
    """A receiver that refuses everything until `is_open`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = dict(self.headers), self.rfile.read(int(self.headers["Content-Length"]))
            is_open = server.is_open
            (server.taken if is_open else server.refused).append(request)
            self.send_response(204 if is_open else 503)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.is_open, server.taken, server.refused = False, [], []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def post(api, kind, session, form=to_structured, data=None, **attributes):
    event = CloudEvent({"type": kind, "source": "portal", "subject": str(session)} | attributes, data)
    headers, body = form(event)
    return api.request("POST", "/v1/events", headers, data=body)


def test_a_webhook_gets_every_event_signed_and_in_order_after_an_outage(clusters, hook):
    cluster = clusters().up(webhook__lms__url=f"http://127.0.0.1:{hook.server_port}/", webhook__lms__secret=SECRET)
    for _ in range(2):
        cluster.run("session", "--", "true")
    until(lambda: hook.refused, "a first try")
    restart_controller(cluster)
    hook.is_open = True
    listed = cluster.json("events")["items"]
    until(lambda: len(hook.taken) >= len(listed), "every event")
    assert [Webhook(SECRET).verify(body, headers) for headers, body in hook.taken] == listed
    assert [from_http(*request) for request in hook.taken] == [from_json(json.dumps(event)) for event in listed]
    assert from_http(*hook.taken[-1])["type"] == "berth.session.completed.v1"


@pytest.mark.parametrize("form", [to_structured, to_binary])
def test_a_portal_and_its_grader_drive_a_session(clusters, form):
    cluster = clusters().up(events__senders="portal")
    portal, stranger = Api.of(cluster, "portal"), Api.of(cluster, "stranger")
    session = cluster.detached("--template", apply(cluster, grader="outside"))
    score = {"points": 7, "max": 10, "checks": [{"name": "essay", "passed": True, "points": 7, "max": 10}]}
    assert post(stranger, "lds.session.started", session, form).status_code == 403
    early = post(portal, "grading.session.completed", session, form, {"score": score})
    assert early.status_code == 409 and "the legal transitions are: running, paused, collecting" in early.text
    assert post(portal, "lds.session.started", session, form, id="one").json()["state"] == "running"
    assert post(portal, "lds.session.ended", session, form, id="two").ok
    cluster.wait_for_state(session, "grading")
    restart_controller(cluster)
    assert post(portal, "lds.session.started", session, form, id="one").json()["state"] == "grading"
    assert post(portal, "lds.session.started", session, form, id="one", source="other").status_code == 409
    assert post(portal, "grading.session.completed", session, form, {"scor": 1}).status_code == 400
    assert post(portal, "grading.session.completed", session, form, {"score": score}, id="three").ok
    assert cluster.wait_for_state(session, "completed")["score"] == score
    assert post(portal, "grading.session.completed", session, form, {"score": 0}, id="three").json()["score"] == score
    assert states(cluster, session)[3:] == ["ready", "running", "collecting", "grading", "stopping", "completed"]


def test_an_outside_grader_that_fails_or_is_silent_gives_no_score(clusters):
    cluster = clusters().up(timeouts__grading="5s")
    api = Api.of(cluster)
    for why in ("out of ink", None):
        session = cluster.detached("--template", apply(cluster, grader="outside"))
        assert post(api, "lds.session.ended", session).ok
        assert why is None or post(api, "grading.session.failed", session, data={"reason": why}).ok
        failed = cluster.wait_for_state(session, "failed")
        assert failed["score"] is None and f"grading failed: {why or 'no score came'}" in failed["reason"]


def test_a_score_may_follow_a_session_that_did_not_wait_for_it(cluster):
    api, session = Api.of(cluster), cluster.detached()
    assert post(api, "lds.session.ended", session).ok
    cluster.wait_for_state(session, "completed")
    for status in (200, 409):
        assert post(api, "grading.session.completed", session, data={"score": 3, "max": 4}).status_code == status
    assert cluster.show(session)["score"] == {"points": 3, "max": 4, "checks": []}


def test_a_forced_transition_is_legal_or_lists_those_that_are(cluster):
    api = Api.of(cluster)
    session = api.post("/v1/sessions", detach=True, definition_id=apply(cluster))["id"]
    assert cluster.wait_for_state(session, "ready")["template"] == "lab"
    path = f"/v1/sessions/{session}/transition"
    assert "are: running, paused, collecting, stopping" in api.problem(409, "POST", path, json={"to": "grading"})
    for to, reached in (
        ("running", "running"),
        ("paused", "paused"),
        ("resuming", "ready"),
        ("collecting", "completed"),
    ):
        api.post(path, to=to)
        cluster.wait_for_state(session, reached)
    assert "are: none" in api.problem(409, "POST", path, json={"to": "ready"})
