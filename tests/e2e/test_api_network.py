"""TLS, proxies, and the CLI where UDP is blocked."""

import hashlib
import subprocess
import time

import pytest
from harness.api import Api
from harness.cluster import PROMPT
from harness.faults import gate, kill, open_shell, shell_pid
from harness.network import Network
from harness.site import Site
from harness.waiting import PATIENCE

WEBSOCKET = {"BERTH_TRANSPORT": "websocket"}


@pytest.fixture
def network():
    with Network() as made:
        yield made


def block_udp(host):
    host.nft("table ip firewall { chain in { type filter hook input priority 0\nmeta l4proto udp drop\n}\n}")


def status(host, url, *options):
    argv = [*host.prefix, "curl", "-sS", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", *options, url]
    return int(subprocess.run(argv, capture_output=True, timeout=PATIENCE).stdout)


def test_the_sites_certificate_is_served_and_the_cli_keeps_to_its_pin(clusters, work):
    subject = ("-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost")
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", work / "key.pem")
    subprocess.run(["openssl", "req", "-x509", *key, *subject, "-out", work / "site.pem"], check=True)
    cluster = clusters().up(http__certificate=work / "site.pem", http__key=work / "key.pem")
    api = Api.of(cluster)
    api.url = api.url.replace("http://127.0.0.1", "https://localhost")
    assert api.call("GET", "/v1/whoami", verify=work / "site.pem")["admin"]
    assert cluster.run("session", "--", "echo", "pinned", env=WEBSOCKET) == "pinned"
    stranger = {"BERTH_URL": api.url.removeprefix("https://"), "BERTH_TOKEN": clusters().up().run("token", "create")}
    assert "not trusted" in cluster.refusal("list", env=WEBSOCKET | stranger)
    code, _, why = clusters().attempt("up", f"--set=http.certificate={work}/key.pem", f"--set=http.key={work}/key.pem")
    assert code == 255 and b"no certificate" in why


@pytest.mark.root
def test_plain_http_is_only_for_loopback_and_declared_proxies(clusters, network):
    proxy = network.host()
    site = Site(clusters, network, http__proxies=proxy.address, http__names="hpc.example")
    plain, trusting = f"http://{site.address}", ("--cacert", site.head.home / "ca.pem")
    assert status(site.laptop_host, f"{plain}/healthz") == 403
    assert status(site.laptop_host, f"{plain}/healthz", "-H", "X-Forwarded-For: 127.0.0.1") == 403
    assert status(site.laptop_host, f"https://{site.address}/healthz", *trusting) == 200
    by_name = ("--connect-to", f"hpc.example:443:{site.address}")
    assert status(site.laptop_host, "https://hpc.example/healthz", *trusting, *by_name) == 200
    assert site.laptop.run("web").startswith(f"https://{site.address}/#login=")

    def guess(client):
        return status(proxy, f"{plain}/v1/whoami", "--oauth2-bearer", "guess", "-H", f"X-Forwarded-For: ::1, {client}")

    assert [guess("192.0.2.1") for _ in range(21)] + [guess("192.0.2.2")] == [401] * 20 + [429, 401]


@pytest.mark.root
def test_without_udp_the_cli_falls_back_within_a_second_and_resumes(clusters, network, work):
    site = Site(clusters, network)
    block_udp(site.laptop_host)

    def took():
        began = time.monotonic()
        site.laptop.run("nodes")
        return time.monotonic() - began

    assert any(took() < 1 for _ in range(5))
    terminal, pid = open_shell(site.laptop)
    terminal.type(f"stty -echo; echo be''gin; {gate('go')}; seq 50000; read x; echo \"got $x\"\n".encode())
    terminal.expect(b"begin\r\n")
    site.laptop_host.move()
    (work / "go").touch()
    terminal.type(b"typed\n")
    assert b"".join(b"%d\r\n" % number for number in range(1, 50001)) in terminal.expect(b"got typed")
    terminal.expect(PROMPT)
    site.kill_controller()
    site.start_controller()
    assert shell_pid(terminal) == pid


@pytest.mark.root
def test_a_terminal_moves_to_a_websocket_when_udp_stops(clusters, network):
    site = Site(clusters, network)
    terminal, pid = open_shell(site.laptop)
    block_udp(site.laptop_host)
    assert shell_pid(terminal) == pid
    terminal.type(b"exit 4\n")
    assert terminal.finish() == 4


def test_tasks_and_downloads_are_whole_over_a_websocket(cluster):
    cluster.env |= WEBSOCKET
    data = hashlib.shake_128().digest(6 << 20)
    script = "tee $BERTH_OUTPUTS/copy; echo done >&2; exit 5"
    assert cluster.attempt("session", "--", "sh", "-c", script, input=data) == (5, data, b"done\n")
    cluster.wait_for_state(1, "completed", "failed")
    cluster.run("outputs", 1, "--get", "got")
    assert (cluster.work / "got/copy").read_bytes() == data
    follower = cluster.start("events", cluster.detached(), "-f")
    assert b"pending" in follower.stdout.readline()
    kill(cluster.pids()[0])
    cluster.up().run("cancel", 2)
    assert b"cancelled" in follower.communicate(timeout=PATIENCE)[0]
