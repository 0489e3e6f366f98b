"""The HTTP API: creating and listing, events, limits, and the tools that judge it from outside."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.api import Api
from harness.faults import kill
from harness.waiting import PATIENCE

DOCS = Path(__file__).parents[2] / "docs"
DESIGN = """session:
  tenant: ml-team
  vcluster: interactive
  resources: {nodes: 1, constraints: {gpu_type: GH200}}
  lifecycle: {type: bounded, walltime: 4h}
"""


def examples(language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", (DOCS / "api.md").read_text(), re.M | re.S))


def run(cluster, *argv, **variables):
    streams = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "start_new_session": True}
    return subprocess.run(argv, env=cluster.env | variables, cwd=cluster.work, timeout=4 * PATIENCE, **streams)


def test_the_docs_examples_for_curl(cluster):
    done = run(cluster, "bash", "-eo", "pipefail", "-c", examples("bash"))
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(word in done.stdout for word in ('"10m"', '"4h30m"', '"demo"', "cancelled.v1", "ok\n")), done.stdout


def test_the_docs_example_for_websockets(cluster):
    api = Api.of(cluster)
    done = run(
        cluster, sys.executable, "-c", examples("python"), URL=api.url, TOKEN=api.token, ID=str(cluster.detached())
    )
    assert (done.returncode, done.stderr) == (3, "") and "40 132" in done.stdout


def test_a_session_is_made_from_yaml_json_or_nothing(clusters):
    cluster = clusters().up("--label", "n1:gpu_type=GH200")
    api = Api.of(cluster)
    response = api.request("POST", "/v1/sessions", {"Content-Type": "application/yaml"}, data=DESIGN)
    made = response.json()
    assert (response.status_code, response.headers["Location"]) == (201, "/v1/sessions/1")
    assert (made["id"], made["session_id"], made["allocation_id"], made["tenant"]) == (1, 1, 1, "ml-team")
    cluster.wait_for_state(1, "ready")
    assert api.get("/v1/sessions/1").keys() == cluster.show(1).keys()
    assert api.call("POST", "/v1/sessions")["id"] == 2
    assert api.call("POST", "/v1/tickets", data="null")["ticket"]
    assert "resources.nodes" in api.problem(400, "POST", "/v1/sessions", json={"resources": {"nods": 1}})
    assert "YAML" in api.problem(400, "POST", "/v1/sessions", data=DESIGN)
    assert "stopping" in api.problem(409, "POST", "/v1/sessions/1/transition", json={"to": "pending"})
    for path in ("/v1/sessions/99", "/v1/sessions/x", f"/v1/sessions/{2**64 - 1}", "/v1/nothing"):
        api.problem(404, "GET", path)
    api.problem(405, "PUT", "/v1/sessions")


def test_a_key_makes_one_session_through_races_and_restarts(cluster):
    api, key = Api.of(cluster), {"Idempotency-Key": "once"}

    def create(_=None, caller=api):
        return caller.call("POST", "/v1/sessions", headers=key, json={"name": "a"})["id"]

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(create, range(8))) == {1}
    cluster.run("cancel", 1, "--wait")
    kill(cluster.pids()[0])
    cluster.up()
    assert create() == 1
    api.problem(409, "POST", "/v1/sessions", headers=key, json={"name": "b"})
    assert create(caller=Api.of(cluster, "nobody")) == 2


def test_lists_are_filtered_and_paged(clusters):
    cluster = clusters().up("--nodes", 2, vcluster__second__nodes="n2", vcluster__interactive__nodes="n1")
    api = Api.of(cluster)
    for body in ({"tenant": "t"}, {"vcluster": "second"}, {"reservation_id": "r", "tenant": "t"}, {}):
        cluster.wait_for_state(api.post("/v1/sessions", **body)["id"], "ready")
    cluster.run("cancel", 1, "--wait")

    def found(**filters):
        page = api.get("/v1/sessions", limit=1, **filters)
        rest = found(**filters | {"after": page["next"]}) if page["next"] else []
        assert len(page["items"]) <= 1
        return [session["id"] for session in page["items"]] + rest

    for filters, wanted in (
        ({"owner": cluster.name}, [1, 2, 3, 4]),
        ({"owner": "nobody"}, []),
        ({"state": "cancelled"}, [1]),
        ({"tenant": "t"}, [1, 3]),
        ({"tenant": "t", "state": "ready"}, [3]),
        ({"vcluster": "second"}, [2]),
        ({"node": "n1"}, [1, 3, 4]),
        ({"reservation": "r"}, [3]),
        ({"live": "true"}, [2, 3, 4]),
        ({"after": 2**64 - 1}, []),
    ):
        assert found(**filters) == wanted, filters
    for query in ("limit=0", "limit=1001", "state=asleep", "colour=red"):
        api.problem(400, "GET", f"/v1/sessions?{query}")


def test_events_are_live_and_resume_with_none_lost(cluster):
    api = Api.of(cluster)
    live, strangers = api.events(), Api.of(cluster, "nobody")
    theirs, seen = strangers.events(), []
    cluster.run("session", "--", "true")
    while not seen or seen[-1]["type"] != "berth.session.completed.v1":
        seen.append(next(live))
    assert seen == api.get("/v1/events")["items"] == cluster.json("events", 1)["items"]
    assert next(api.events({"Last-Event-ID": seen[1]["id"]})) == seen[2]
    assert "completed" in cluster.run("events", 1, "-f").splitlines()[-1]
    own = strangers.post("/v1/sessions")["id"]
    assert next(theirs)["data"]["session_id"] == own


def test_bodies_and_sessions_are_limited(clusters):
    api = Api.of(clusters().up(limits__sessions_per_user=1))
    large = b" " * (2 << 20)
    for body in (large + b" ", iter([large, large]), large * 8):
        assert "2 MiB" in api.problem(413, "POST", "/v1/sessions", data=body)
    assert api.request("GET", "/healthz", {"Cookie": "x" * 70_000}).status_code == 431
    api.call("POST", "/v1/sessions", data=large)
    assert "limit" in api.problem(429, "POST", "/v1/sessions")


def test_failed_logins_are_limited_but_lock_nobody_out(cluster):
    api = Api.of(cluster)
    for guess in range(20):
        Api(api.url, f"guess{guess}").problem(401, "GET", "/v1/whoami", headers={"X-Forwarded-For": f"10.0.0.{guess}"})
    Api(api.url, "guess").problem(429, "GET", "/v1/whoami")
    Api(api.url).problem(429, "POST", "/v1/login", json={"ticket": "guess"})
    assert api.get("/v1/whoami")["admin"]


def test_a_login_link_works_once_and_for_nothing_else(cluster):
    api = Api.of(cluster)
    site, ticket = cluster.run("web").split("/#login=")
    nobody = Api(site)
    assert Api(site, nobody.post("/v1/login", ticket=ticket)["token"]).get("/v1/whoami")["user"] == cluster.name
    for wrong in (ticket, api.post("/v1/tickets")["ticket"], api.token):
        nobody.problem(401, "POST", "/v1/login", json={"ticket": wrong})


def test_promtool_finds_the_metrics_clean(cluster):
    cluster.run("session", "--", "echo")
    text = Api.of(cluster).request("GET", "/metrics").text
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    assert 'berth_nodes{state="up"} 1' in text and "berth_relayed_bytes_total" in text


def test_schemathesis_finds_no_failure_and_no_mismatch(clusters):
    """Its sessions stay in the queue of a drained node, so that nothing that it makes up is run."""
    cluster = clusters().up()
    api = Api.of(cluster)
    cluster.run("session", "--", "sh", "-c", "echo logged; echo kept > $BERTH_OUTPUTS/0")
    cluster.run("node", "drain", "n1")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    (cluster.work / "schemathesis.toml").write_text('[parameters]\n"query.follow" = "false"\n"path.name" = "absent"\n')
    done = run(
        cluster,
        Path(sys.executable).with_name("schemathesis"),
        *("run", f"{api.url}/openapi.json", "--header", f"Authorization: Bearer {api.token}", "--checks", checks),
        *("--phases", "coverage,fuzzing", "--max-examples", "10", "--seed", "1", "--generation-database", "none"),
        *("--suppress-health-check", "all", "--no-shrink", "--request-timeout", "30"),
    )
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr
    assert api.get("/v1/whoami")["admin"], "it has revoked its own token, and tested little"
