"""`berth doctor`, on a sound cluster and with each fault made for it."""

import json
import re
from pathlib import Path

import pytest
from harness.faults import kill
from harness.network import Network
from harness.servers import free_port
from harness.site import Site


@pytest.fixture(autouse=True)
def no_slurm(stage):
    """Hides the machine's own sinfo, which would go looking for its cluster."""
    (stage / "bin/sinfo").symlink_to("/bin/false")
    yield
    (stage / "bin/sinfo").unlink()


def examine(cluster, *arguments, **keywords):
    """Returns the exit code, and each check's findings as one text."""
    code, stdout, stderr = cluster.attempt("doctor", "-o", "json", *arguments, **keywords)
    assert code in (0, 1), stderr
    found = {}
    for item in json.loads(stdout)["items"]:
        assert bool(item["remedy"]) == (item["verdict"] in ("warning", "failed"))
        found[item["check"]] = found.get(item["check"], "") + "{verdict}: {detail}; {remedy}\n".format(**item)
    return code, found


def test_a_sound_cluster_passes_and_a_dead_controller_fails(cluster):
    code, found = examine(cluster, f"--set=agent.state_dir={cluster.home}/nodes/n1")
    assert code == 0, found
    for check in ("udp", "tcp", "clock", "certificate", "login", "nodes"):
        assert found[check].startswith("ok"), found
    assert "that of n1 lasts until" in found["certificate"]
    assert {"cgroups", "user namespaces", "ptys", "descriptors", "slurm"} < set(found)
    kill(cluster.pids()[0])
    code, stdout, _ = cluster.attempt("doctor")
    assert code == 1 and b"To mend: start the controller" in stdout


def test_with_no_cluster_it_checks_the_machine_and_the_configuration(clusters):
    alone = clusters()
    assert examine(alone)[1]["udp"].startswith("skipped")
    code, found = examine(alone, "--set=timeouts.grase=1s")
    assert code == 1 and "timeouts.grace" in found["configuration"]
    assert "no /etc/pam.d/berth-absent" in examine(alone, "--set=policy.pam_service=berth-absent")[1]["pam"]
    assert "kernel.pty.max" in examine(alone, "--set=limits.terminals_per_user=2000000")[1]["ptys"]
    alone.prefix = ["prlimit", "--nofile=256"]
    assert "warning: the hard limit is 256" in examine(alone)[1]["descriptors"]


def test_a_revoked_token_and_one_of_another_cluster_are_told_apart(cluster, clusters):
    token = cluster.run("token", "create")
    cluster.run("token", "revoke", token)
    assert "revoked" in examine(cluster, env={"BERTH_TOKEN": token})[1]["login"]
    code, found = examine(cluster, env={"BERTH_TOKEN": clusters().up().run("token", "create")})
    assert code == 1 and "another cluster" in found["certificate"]


@pytest.mark.root
def test_blocked_udp_fails_a_node_and_only_slows_a_user(clusters):
    with Network() as network:
        site = Site(clusters, network)
        site.head_host.nft("table inet t { chain c { type filter hook input priority 0; udp dport 7411 drop; }; }")
        code, found = examine(site.laptop)
        assert code == 0 and found["udp"].startswith("warning") and found["login"].startswith("ok"), found
        code, found = examine(site.node, f"--set=agent.state_dir={site.node.home}")
        assert code == 1 and "let UDP port 7411 through" in found["udp"]


@pytest.mark.root
def test_missing_cgroups_and_user_namespaces_are_named(clusters):
    alone = clusters()
    alone.prefix = ["unshare", "--mount", "sh", "-ec", 'umount -Rl /sys/fs/cgroup; exec "$@"', "sh"]
    assert "no cgroup v2" in examine(alone)[1]["cgroups"]
    # The kernel gives no user namespace to a process whose uid has no mapping.
    alone.prefix = ["unshare", "--user"]
    assert examine(alone)[1]["user namespaces"].startswith("warning")


def test_slurm_is_asked_by_its_own_commands(clusters, work):
    def with_commands(**scripts):
        for name, script in scripts.items():
            (work / name).write_text(f"#!/bin/sh\n{script}\n")
            (work / name).chmod(0o755)
        alone.prefix = ["env", f"PATH={work}"]
        return examine(alone)[1]["slurm"]

    alone = clusters()
    (work / "env").symlink_to("/usr/bin/env")
    assert with_commands().startswith("skipped")
    assert "sbatch is not on PATH" in with_commands(sinfo="echo debug; echo gpu")
    assert "partitions: debug, gpu" in with_commands(sbatch="")
    assert "Unable to contact" in with_commands(sinfo="echo Unable to contact slurm controller >&2; exit 1")


@pytest.mark.parametrize("name", ["agent", "controller"])
def test_every_key_in_a_sample_configuration_is_known(clusters, work, name):
    sample = Path(__file__).parents[2] / f"systemd/{name}.toml"
    (work / "all.toml").write_text(re.sub(r"^#(?=\w)", "", sample.read_text(), flags=re.M))
    assert examine(clusters(), "--config", work / "all.toml")[1]["configuration"].startswith("ok")


def test_every_controller_of_a_login_is_checked(cluster):
    alive, dead = json.loads(cluster.run("status", "-o", "json"))["controller"]["url"], f"127.0.0.1:{free_port()}"
    token = cluster.run("token", "create")
    code, found = examine(cluster, env={"BERTH_URL": f"{alive},{dead}", "BERTH_TOKEN": token})
    assert code == 1 and f"ok: {alive}" in found["udp"] and f"failed: {dead}" in found["udp"]
