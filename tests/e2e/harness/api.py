"""The HTTP API and its WebSockets, as one caller."""

import json
from urllib.parse import urlencode

import requests
from websockets.sync.client import connect

from .waiting import PATIENCE


class Api:
    def __init__(self, url, token=None):
        self.url, self.token = url, token
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    @classmethod
    def of(cls, cluster, user=None):
        """As the cluster's own user, who is an admin, or as the one of that name."""
        token = cluster.run("token", "create", *(("--user", user) if user else ()))
        return cls(cluster.json("status")["controller"]["url"], token)

    def request(self, method, path, headers=None, **keywords):
        session = requests.Session()
        # No proxy, and no CA, from the environment.
        session.trust_env = False
        headers = self.headers | (headers or {})
        return session.request(method, self.url + path, headers=headers, timeout=PATIENCE, **keywords)

    def call(self, method, path, **keywords):
        """A request that must succeed; returns its JSON."""
        response = self.request(method, path, **keywords)
        assert response.ok, response.text
        return response.json()

    def get(self, path, **parameters):
        return self.call("GET", path, params=parameters)

    def post(self, path, **body):
        return self.call("POST", path, json=body)

    def problem(self, status, method, path, **keywords):
        """A request that must be refused; returns why."""
        response = self.request(method, path, **keywords)
        assert (response.status_code, response.headers["Content-Type"]) == (status, "application/problem+json")
        assert response.json()["status"] == status
        assert status != 429 or int(response.headers["Retry-After"]) > 0
        return response.json()["detail"]

    def events(self, headers=None, **parameters):
        """Returns once the stream is open."""
        headers = {"Accept": "text/event-stream"} | (headers or {})
        response = self.request("GET", "/v1/events", headers, params=parameters, stream=True)
        assert response.headers["Content-Type"] == "text/event-stream"
        return (json.loads(line[5:]) for line in response.iter_lines(None) if line.startswith(b"data:"))

    def connect(self, session, options=None, **parameters):
        """`options` are for the websockets library."""
        query = urlencode({name: str(value).lower() if value is True else value for name, value in parameters.items()})
        url = f"{self.url.replace('http', 'ws', 1)}/v1/sessions/{session}/terminal?{query}"
        options = {"proxy": None, "open_timeout": PATIENCE, "close_timeout": 1} | (options or {})
        return connect(url, additional_headers=self.headers, **options).__enter__()

    def terminal(self, session, options=None, **parameters):
        return Socket(self.connect(session, options, **parameters))


class Socket:
    """A terminal in the plain form."""

    def __init__(self, socket):
        self.socket, self.seen, self.said, self.received = socket, b"", [], 0
        self.type, self.close = socket.send, socket.close

    def say(self, kind, **fields):
        self.socket.send(json.dumps({"type": kind, **fields}))

    def pump(self):
        message = self.socket.recv(PATIENCE)
        if isinstance(message, bytes):
            self.seen += message
            self.received += len(message)
        else:
            self.said.append(json.loads(message))

    def expect(self, word):
        """Waits for the bytes `word`; returns what came before them, and forgets both."""
        while word not in self.seen:
            assert not any(said["type"] in ("exit", "error") for said in self.said), (self.said, self.seen[-400:])
            self.pump()
        before, _, self.seen = self.seen.partition(word)
        return before

    def hear(self, *kinds):
        """Waits for a text message of one of those types, and forgets it."""
        while not (found := [said for said in self.said if said["type"] in kinds]):
            assert not any(said["type"] in ("exit", "error") for said in self.said), (self.said, self.seen[-400:])
            self.pump()
        self.said.remove(found[0])
        return found[0]
