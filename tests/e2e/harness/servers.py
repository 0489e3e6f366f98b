"""Small TCP servers inside sessions, and their clients."""

import socket

from .waiting import PATIENCE

SERVER = """
import os, socketserver
class Handler(socketserver.BaseRequestHandler):
    def handle(self):
        peer = self.request
        {}
class Server(socketserver.ThreadingTCPServer):
    request_queue_size, daemon_threads = 128, True
server = Server(("127.0.0.1", 0), Handler)
print(server.server_address[1], flush=True)
{}
server.serve_forever()
"""
ECHO = "while data := peer.recv(1 << 16): peer.sendall(data)"


def serve(cluster, session, handler=ECHO, *options, then=""):
    """`handler` is a line of Python about the socket `peer`; `then` runs once it listens. Returns port and task."""
    task = cluster.start("launch", session, *options, "--", "python3", "-c", SERVER.format(handler, then))
    return int(task.stdout.readline()), task


def connect(port):
    return socket.create_connection(("127.0.0.1", port), PATIENCE)


def read_all(peer):
    return b"".join(iter(lambda: peer.recv(1 << 16), b""))


def ask(peer, data):
    """Sends a little and ends the input; returns the whole answer."""
    with peer:
        peer.sendall(data)
        peer.shutdown(socket.SHUT_WR)
        return read_all(peer)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
