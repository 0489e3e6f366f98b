"""Several controllers: each serves everything, wherever the agent is connected."""

import hashlib
import re
import shutil

import pytest
from harness.controllers import Controllers
from harness.faults import kill, open_shell, running_mux, shell_pid, wait_for_end
from harness.postgres import Postgres
from harness.waiting import until
from test_private_network import SEND, serve


@pytest.fixture
def postgres(work):
    with Postgres(work / "postgres") as server:
        yield server


def through(controller, **more):
    return {"BERTH_URL": controller.address, **more}


def relayed(api):
    counts = re.findall(r'berth_relayed_bytes_total\{.*"out".*\} (\d+)', api.request("GET", "/metrics").text)
    return sum(map(int, counts))


def test_any_controller_relays_terminals_wherever_the_agent_is(postgres, clusters):
    site = Controllers(clusters, postgres)
    leader, holder, third = site.all
    site.add_node(holder.address)
    site.add_node(leader.address)
    session = site.user.detached("-N2")
    for controller in (holder, third, leader):
        assert relayed(site.api(leader)) == 0
        for node, transport in (("n1", "quic"), ("n2", "quic"), ("n1", "websocket")):
            env, data = through(controller, BERTH_TRANSPORT=transport), b"x" * 300_000
            assert site.user.sh(session, "cat", "--node", node, input=data, env=env) == data.decode()
        terminal = site.api(controller).terminal(session, command="read x; echo $x$x", node="n1")
        terminal.type(b"ab\n")
        terminal.expect(b"abab")
        assert relayed(site.api(controller)) > 900_000
    assert site.user.sh(session, f"berth launch {session} --node n2 -- printenv BERTH_NODE", "--node", "n1") == "n2"


def test_a_follower_serves_the_api_and_cuts_off_a_revoked_token(postgres, clusters):
    site = Controllers(clusters, postgres, 2)
    leader, follower = site.all
    site.add_node(follower.address)
    api, user = site.api(follower), follower.cluster
    assert api.request("GET", "/healthz").ok and "berth_leader 0" in api.request("GET", "/metrics").text
    site.api(follower, "wrong").problem(401, "GET", "/v1/sessions")
    api.problem(404, "GET", "/v1/sessions/9/terminal")
    events = api.events()
    session = api.post("/v1/sessions", detach=True)["id"]
    assert str(session) == next(events)["subject"]
    user.wait_for_state(session, "ready")
    user.run("login")
    assert follower.address in (user.home / "credentials.json").read_text()
    user.sh(session, "echo logged; echo kept > $BERTH_OUTPUTS/file")

    token = user.run("token", "create")
    theirs = site.user.terminal(
        "attach", session, "--", "sh", "-c", "echo in; cat", env=through(follower, BERTH_TOKEN=token)
    )
    theirs.expect(b"in\r")
    ticket = site.api(leader, token).post("/v1/tickets")["ticket"]
    socket = site.api(follower, "none").terminal(session, ticket=ticket, command="cat", ack=True)
    socket.hear("opened")
    leader.cluster.run("token", "revoke", token)
    assert theirs.finish() == 255 and b"revoked" in theirs.seen
    assert "revoked" in socket.hear("error")["message"]

    user.run("finish", session)
    leader.process.terminate()
    until(lambda: api.request("GET", f"/v1/sessions/{session}/outputs/file").text == "kept\n", "the successor")
    assert "logged" in user.run("logs", session)
    until(site.are_nodes_up, "the node")


@pytest.mark.root
def test_a_private_network_spans_controllers(postgres, clusters):
    site = Controllers(clusters, postgres)
    for follower in site.all[1:]:
        site.add_node(follower.address)
    session = site.user.detached("-N2", "--network=private")
    serve(site.user, session)
    data = bytes(range(256)) * 1024
    answer = site.user.run("launch", session, "--", "python3", "-c", SEND, "n2", input=data)
    assert answer == hashlib.sha256(data).hexdigest()


def test_a_login_on_a_controllers_machine_outlives_that_controller(postgres, clusters):
    site = Controllers(clusters, postgres, 2)
    follower = site.all[1]
    follower.kill()
    follower.settings = [*site.settings, f"--set=controller.addresses={site.addresses.split(',')}"]
    follower.start().cluster.run("login")
    follower.kill()
    for _ in range(4):
        follower.cluster.run("nodes")


def test_a_node_that_is_removed_hears_of_it_through_a_follower(postgres, clusters):
    site = Controllers(clusters, postgres, 2)
    site.add_node(site.all[1].address)
    _, pid = open_shell(site.user)
    site.user.run("node", "remove", "n1", "--force")
    wait_for_end(pid)


def test_without_the_database_terminals_go_on_and_changes_get_503(postgres, clusters):
    site = Controllers(clusters, postgres, 2)
    site.add_node(site.all[1].address)
    terminal, pid = open_shell(site.user)
    postgres.stop()
    for api in map(site.api, site.all):
        until(lambda api=api: api.request("GET", "/healthz").status_code == 503, "the outage to be noticed")
    for api in map(site.api, site.all):
        assert "database" in api.problem(503, "POST", "/v1/sessions")
        assert "database" in api.problem(503, "DELETE", "/v1/sessions/1")
        assert "database" in api.problem(503, "GET", "/v1/sessions")
    assert shell_pid(terminal) == pid
    kill(running_mux(site.nodes[0].home))
    assert shell_pid(terminal) == pid
    postgres.start()
    listeners = "SELECT COUNT(*) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'"
    until(lambda: postgres.query(listeners) == "1", "the follower to listen again")
    until(lambda: site.api(site.all[1]).request("POST", "/v1/sessions").ok, "the database")
    assert shell_pid(terminal) == pid


def test_a_controller_without_the_clusters_keys_or_files_is_refused(postgres, clusters, work):
    site, late = Controllers(clusters, postgres, 1), clusters()

    def refusal(*settings):
        code, _, said = late.attempt("controller", "--listen=127.0.0.1:0", *site.settings, *settings)
        assert code == 255
        return said.decode()

    assert "copy its authority.json" in refusal()
    shutil.copy(site.all[0].cluster.home / "authority.json", late.home)
    assert "set controller.shared_dir" in refusal(f"--set=controller.shared_dir={work}/other")
    assert "same bucket or shared folder" in refusal(f"--set=storage.url={work}/other")
    wrong = refusal(f"--set=store.url={postgres.url.replace('berth@', 'nobody:secret@')}")
    assert "check the URL" in wrong and "secret" not in wrong
