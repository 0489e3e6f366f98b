"""The Debian packages, installed into a folder, and the units, configurations and alert rules in them."""

import gzip
import os
import re
import shlex
import subprocess
import urllib.request
from pathlib import Path

import pytest
from harness.faults import logged, open_shell, shell_pid
from harness.systemd import free_address
from harness.waiting import until

SOURCE = Path(__file__).parents[2]
# Stands for systemctl: a unit is active if it has a pid file, and a reload is what the unit's ExecReload says.
SYSTEMCTL = """#!/bin/sh
echo "$*" >>"$DPKG_ROOT/run/calls"
case $1 in
  is-active) test -e "$DPKG_ROOT/run/$3.pid" ;;
  reload) MAINPID=$(cat "$DPKG_ROOT/run/$2.pid") && [ "$MAINPID" -gt 1 ] &&
    eval "$(sed -n 's/^ExecReload=//p' "$DPKG_ROOT/lib/systemd/system/$2")" ;;
esac
"""


def run(*command, **keywords):
    done = subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def packages(stage):
    flags = ("--binaries", stage / "bin", "--output", stage / "packages")
    return run(SOURCE / "packaging/build", *flags, env=os.environ | {"DPKG_DEB_COMPRESSOR_TYPE": "none"}).split()


class Root:
    """A folder that dpkg takes for a machine on which systemd runs."""

    def __init__(self, path):
        self.path = path
        for directory in ("var/lib/dpkg", "run/systemd/system", "etc", "stand-ins"):
            (path / directory).mkdir(parents=True)
        (path / "etc/passwd").write_text("root:x:0:0::/root:/bin/sh\n")
        (path / "etc/group").write_text("root:x:0:\n")
        (path / "stand-ins/systemctl").write_text(SYSTEMCTL)
        (path / "stand-ins/systemctl").chmod(0o755)

    def dpkg(self, *arguments):
        """Returns what the packages' scripts have asked of systemctl."""
        (self.path / "run/calls").write_text("")
        flags = (f"--root={self.path}", f"--log={self.path}/dpkg.log", "--force-script-chrootless,depends,unsafe-io")
        run("dpkg", *flags, *arguments, env={"PATH": f"{self.path}/stand-ins:/usr/sbin:/usr/bin:/sbin:/bin"})
        return (self.path / "run/calls").read_text().splitlines()

    def start(self, services, cluster, unit, *more):
        """Runs a unit's own ExecStart, with its paths moved here."""
        text = (self.path / "lib/systemd/system" / unit).read_text().replace("\\\n", "")
        words = shlex.split(re.search(r"^ExecStart=(.*)", text, re.M)[1].replace("--set agent.sandbox_unit", "#"), True)
        cluster.binary, *arguments = (self.path / word[1:] if word[0] == "/" else word for word in words)
        service = services(cluster, unit, *arguments, *more).start()
        (self.path / f"run/{unit}.pid").write_text(str(service.process.pid))
        return service


@pytest.fixture
def root(packages, work):
    root = Root(work / "root")
    assert not [call for call in root.dpkg("--install", *packages) if not call.startswith(("daemon-", "is-active"))]
    return root


@pytest.mark.root
def test_an_upgrade_of_the_packages_reloads_both_daemons_and_keeps_a_shell(root, packages, clusters, services):
    head, address = clusters(), free_address()
    controller = root.start(services, head, "berth-controller.service", "--listen", address)
    head.run("login", "--socket", root.path / "var/lib/berth/controller.sock")
    (root.path / "etc/berth/join-token").write_text(head.run("node", "join-token"))
    (root.path / "etc/berth/agent.toml").write_text(f"agent.controller = '{address}'\npolicy.allow_uids = [0]\n")
    agent = root.start(services, clusters(), "berth-agent.service")
    until(lambda: [node["state"] for node in head.json("nodes")["items"]] == ["up"], "the node")
    (root.path / "etc/berth/join-token").unlink()
    terminal, pid = open_shell(head)

    calls = root.dpkg("--install", *packages)
    assert {call.split()[0] for call in calls} == {"daemon-reload", "is-active", "reload"}
    for service in (controller, agent):
        until(lambda service=service: len(service.said("READY")) == 2, "the end of the reload")
        assert logged(service.log, "upgrading")
        assert os.path.samefile(f"/proc/{service.process.pid}/exe", service.cluster.binary)
    assert shell_pid(terminal) == pid
    terminal.type(b"exit 3\n")
    assert terminal.finish() == 3

    assert (agent.stop(), controller.stop()) == (0, 0)
    assert "disable --now berth-agent.service" in root.dpkg("--purge", "berth", "berth-agent")
    assert (root.path / "var/lib/berth/authority.json").exists() and not (root.path / "var/lib/berth-agent").exists()


@pytest.mark.root
def test_the_packages_bring_accounts_sound_units_man_pages_and_completions(root):
    assert re.findall(r"^(berth[-\w]*):", (root.path / "etc/passwd").read_text(), re.M) == ["berth", "berth-mux"]
    assert (root.path / "run/berth-workspace").is_dir()
    units = root.path / "units"
    units.mkdir()
    for unit in (root.path / "lib/systemd/system").iterdir():
        (units / unit.name).write_text(unit.read_text().replace("=/usr/bin/berth", f"={root.path}/usr/bin/berth"))
    assert run("systemd-analyze", "verify", "--man=no", *units.iterdir()) == ""
    run("systemd-analyze", "security", "--offline=true", "--threshold=15", units / "berth-controller.service")
    share = root.path / "usr/share"
    for page in ("berth", "berth-session", "berth-controller", "berth-node-drain", "berth-agent"):
        assert b"Example" in gzip.decompress((share / f"man/man1/{page}.1.gz").read_bytes())
    for name, typed, offered in (("berth", "doc", "doctor"), ("berth-agent", "--join-f", "--join-file")):
        script = f"""source {share}/bash-completion/completions/{name}; COMP_WORDS=({name} {typed}) COMP_CWORD=1
            $(complete -p {name} | sed 's/.*-F //') {typed} {name}; echo "${{COMPREPLY[@]}}" """
        assert run("bash", "-c", script).strip() == offered
        assert f"#compdef {name}" in (share / f"zsh/vendor-completions/_{name}").read_text()
        assert f"complete -c {name}" in (share / f"fish/vendor_completions.d/{name}.fish").read_text()


def test_the_agents_unit_sets_nothing_that_shells_would_wrongly_inherit():
    text = (SOURCE / "systemd/berth-agent.service").read_text().partition("[Service]")[2].partition("[Install]")[0]
    about_the_process = {"Type", "ExecStart", "ExecReload", "Restart", "RestartSec", "WatchdogSec", "OOMPolicy"}
    about_the_process |= {"KillMode", "RestartKillSignal", "TimeoutStopSec", "FileDescriptorStoreMax"}
    assert set(re.findall(r"^(\w+)=", text, re.M)) - about_the_process == {"LimitNOFILE", "KeyringMode"}


def test_the_alert_rules_pass_their_tests_and_name_only_metrics_that_exist(cluster):
    run("promtool", "check", "rules", SOURCE / "monitoring/alerts.yml")
    run("promtool", "test", "rules", SOURCE / "monitoring/alerts.test.yml")
    headers = {"Authorization": f"Bearer {cluster.run('token', 'create')}"}
    request = urllib.request.Request(cluster.json("status")["controller"]["url"] + "/metrics", headers=headers)
    served = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).read().decode()
    used = set(re.findall(r"berth_\w+", (SOURCE / "monitoring/alerts.yml").read_text()))
    assert used <= set(re.findall(r"^berth_\w+", served, re.M))
