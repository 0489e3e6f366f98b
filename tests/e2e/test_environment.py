"""What comes along from the caller, and what is the node's."""

import pytest
from harness.machine import FIRST, TEAM, User


def variables(cluster, *arguments, **keywords):
    return dict(item.split("=", 1) for item in cluster.run(*arguments, "--", "env", "-0", **keywords).split("\0")[:-1])


def test_the_callers_variables_come_along_but_for_the_nodes_and_the_token(cluster):
    nodes = dict.fromkeys(["HOME", "USER", "SHELL", "SLURM_JOB_ID", "CUDA_VISIBLE_DEVICES", "BERTH_NODE"], "callers")
    token = cluster.run("token", "create")
    session = cluster.detached(env=nodes | {"KEPT": "two\nlines=é", "BERTH_TOKEN": token})
    found = variables(cluster, "launch", session, env={"KEPT": "later"})
    assert found["KEPT"] == "two\nlines=é"
    assert not {"callers", token} & set(found.values())
    names = ["USER", "BERTH_SESSION_ID", "BERTH_NODE", "BERTH_NODELIST", "BERTH_NODE_RANK"]
    assert [found[name] for name in names] == [cluster.name, "1", "n1", "n1", "0"]


def test_export_chooses_variables(cluster):
    def exported(which):
        found = variables(cluster, "session", "--export", which, env={"A": "a", "B": "b"})
        return [found.get(name) for name in "ABC"]

    assert exported("NONE") == [None, None, None]
    assert exported("A,C=c") == ["a", None, "c"]
    assert exported("ALL,B=other") == ["a", "other", None]


def test_the_environment_is_shown_to_nobody_and_erased_at_the_end(cluster):
    session = cluster.detached(env={"SECRET": "swordfish" * 3})
    assert "swordfish" not in cluster.run("show", session, "-o", "json") + cluster.run("list", "-o", "json")
    cluster.run("cancel", session, "--wait")
    cluster.run("down")
    assert [path for path in cluster.home.rglob("*") if path.is_file() and b"swordfish" in path.read_bytes()] == []


def test_the_directory_comes_along_or_becomes_home(cluster, work):
    (work / "deep").mkdir()
    assert cluster.run("session", "--", "pwd", cwd=work / "deep") == str(work / "deep")
    assert cluster.run("session", "--chdir", "deep", "--", "pwd") == str(work / "deep")
    code, _, stderr = cluster.attempt("session", "--chdir", "/no/such", "--", "sh", "-c", '[ "$PWD" = "$HOME" ]')
    assert code == 0 and stderr.startswith(b"[berth] Warning: cannot enter /no/such")


@pytest.mark.root
def test_programs_run_as_the_owner(cluster, guest, stage):
    first = guest(cluster, FIRST)
    session = first.detached()
    script = "id -u; id -G; echo $HOME $SHELL; awk '/^Cap(Prm|Eff|Amb)/ { print $2 + 0 }' /proc/self/status"
    wanted = [f"{FIRST.uid}", f"{FIRST.uid} {TEAM}", f"{stage / FIRST.name} /bin/bash", "0", "0", "0"]
    assert first.sh(session, script).splitlines() == wanted
    assert first.run("attach", session, input=b"readlink /proc/$$/exe").endswith("/bash")


@pytest.mark.root
def test_the_node_refuses_accounts_below_min_uid_and_unknown_ones(clusters, guest):
    cluster = clusters().up(policy__min_uid=FIRST.uid + 1)
    assert "policy.min_uid" in guest(cluster, FIRST).refusal("session", "--", "true")
    assert "policy.min_uid" in guest(cluster, User("daemon", 1)).refusal("session", "--", "true")
    token = cluster.run("token", "create", "--user", "berth-nobody")
    assert "no user berth-nobody" in cluster.refusal("session", "--", "true", env={"BERTH_TOKEN": token})
