"""The mux's allow-list lets it find its controller by name. Every other test fails too if a call is denied."""

import sys

import pytest
from harness.waiting import until

pytestmark = pytest.mark.root

# Says that every name is 127.0.0.1, and has no other address. It runs its arguments once it listens.
NAME_SERVER = r"""
import os, socket, sys
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("127.0.0.1", 53))
server.settimeout(0.1)
parent = os.getpid()
if os.fork():
    os.execvp(sys.argv[1], sys.argv[1:])
while os.getppid() == parent:
    try:
        query, asker = server.recvfrom(512)
    except TimeoutError:
        continue
    question = query[12 : query.index(0, 12) + 5]
    answer = b"\xc0\x0c\0\1\0\1\0\0\0\1\0\4\x7f\0\0\1" if question.endswith(b"\0\1\0\1") else b""
    server.sendto(query[:2] + b"\x81\x80\0\1\0" + bytes([bool(answer), 0, 0, 0, 0]) + question + answer, asker)
"""


def test_the_mux_resolves_its_controller_through_dns(clusters, work):
    head, node = clusters(), clusters()
    head.prefix = ["unshare", "--net", "sh", "-ec", 'ip link set lo up; exec "$@"', "sh", sys.executable, "-c"]
    head.prefix.append(NAME_SERVER)
    controller = head.start("controller")
    until((head.home / "controller.sock").exists, "the controller to listen")
    head.prefix = ["nsenter", f"--net=/proc/{controller.pid}/ns/net"]
    (work / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    # Those modules that the machine lacks are passed over.
    (work / "nsswitch.conf").write_text("passwd: files\nhosts: files myhostname resolve sss mdns4_minimal dns\n")
    mounts = "".join(f"mount --bind {work}/{name} /etc/{name}; " for name in ("resolv.conf", "nsswitch.conf"))
    node.prefix = [*head.prefix, "unshare", "--mount", "sh", "-ec", f'{mounts}exec "$@"', "sh"]
    node.home.mkdir()
    with open(node.home / "agent.log", "wb") as log:
        node.start("agent", "--controller=head.test", "--join", head.run("node", "join-token"), stderr=log)
    until(lambda: [node["state"] for node in head.json("nodes")["items"]] == ["up"], "the node")
