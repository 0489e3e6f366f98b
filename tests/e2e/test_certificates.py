"""Certificates expire, and are renewed before they do."""

import json
import ssl
import subprocess
import time

from harness.cluster import signal_process
from harness.faults import kill, logged, open_shell, shell_pid, wait_for_end
from harness.waiting import until


def openssl(*arguments, input=None):
    return subprocess.run(["openssl", *map(str, arguments)], input=input, capture_output=True, check=True).stdout


def node_expiry(cluster):
    identity = json.loads((cluster.home / "nodes/n1/identity.json").read_text())
    certificate = bytes(identity["content"]["credential"]["certificate"])
    line = openssl("x509", "-inform", "der", "-noout", "-enddate", input=certificate).decode()
    return ssl.cert_time_to_seconds(line.strip().removeprefix("notAfter="))


def outlive(expiry):
    until(lambda: time.time() > expiry + 1, "the certificate to expire")


def test_all_goes_on_after_the_first_certificates_have_expired(clusters):
    cluster = clusters().up(controller__certificate_lifetime="4s")
    terminal, pid = open_shell(cluster)
    outlive(node_expiry(cluster))
    assert node_expiry(cluster) > time.time()
    assert len(logged(cluster.home / "nodes/n1/agent.log", "controller_connected")) == 1
    kill(cluster.pids()[2])
    assert shell_pid(terminal) == pid
    for transport in ("quic", "websocket"):
        cluster.run("nodes", env={"BERTH_TRANSPORT": transport})


def test_a_node_that_was_off_for_longer_than_the_lifetime_is_told_to_join_again(clusters):
    cluster = clusters().up(controller__certificate_lifetime="3s")
    _, keeper, _ = cluster.pids()
    signal_process(keeper, 15)
    wait_for_end(keeper)
    outlive(node_expiry(cluster))
    code, _, stderr = cluster.attempt("agent", "--state-dir", cluster.home / "nodes/n1")
    assert code == 255 and b"expired" in stderr and b"berth node join-token" in stderr
    cluster.up(controller__certificate_lifetime="3s")
    assert cluster.node()["state"] == "up"


def test_the_sites_certificate_is_read_again_and_a_broken_one_passed_over(clusters, work):
    def issue():
        shape = ("-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=site")
        openssl("req", *shape, "-keyout", work / "key", "-out", work / "site")
        return (work / "site").read_text()

    first = issue()
    settings = {"http__certificate": work / "site", "http__key": work / "key"}
    cluster = clusters().up(controller__certificate_lifetime="3s", **settings)
    address = ("127.0.0.1", int(cluster.json("status")["controller"]["url"].rpartition(":")[2]))
    (work / "site").write_text("half written")

    def has_tried():
        assert ssl.get_server_certificate(address) == first
        return logged(cluster.home / "controller.log", "certificate_not_renewed")

    until(has_tried, "the broken file to be read")
    second = issue()
    until(lambda: ssl.get_server_certificate(address) == second, "the new certificate")
