"""A PostgreSQL server of the test's own, in a temporary folder."""

import os
import shutil
import subprocess
from pathlib import Path

from .servers import free_port

# PostgreSQL refuses to run as root.
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] if os.geteuid() == 0 else []


def program(name):
    return max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default=None) or shutil.which(name) or name


class Postgres:
    """A context manager. It listens on loopback, or on a `host` of a `Network`."""

    def __init__(self, folder, host=None):
        self.folder, self.port = folder, free_port()
        self.address, self.prefix = (host.address, host.prefix) if host else ("127.0.0.1", [])
        self.url = f"postgres://berth@{self.address}:{self.port}/postgres"
        folder.mkdir(exist_ok=True)
        folder.chmod(0o777)
        self._run("initdb", "-Ddata", "-Uberth", "-Atrust", "-EUTF8", "--locale=C", "--no-sync", "--wal-segsize=1")
        with open(folder / "data/pg_hba.conf", "a") as rules:
            rules.write("host all all samenet trust\n")

    def _run(self, name, *arguments, check=True):
        argv = [*self.prefix, *AS_NOBODY, program(name), *arguments]
        streams = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        done = subprocess.run(argv, cwd=self.folder, start_new_session=True, timeout=120, **streams)
        assert done.returncode == 0 or not check, done.stderr
        return done.stdout.strip()

    def start(self):
        self._run("pg_ctl", "start", "-Ddata", "-llog", "-o", f"-h {self.address} -p {self.port} -k '' -F")

    def stop(self):
        """As a crash would."""
        self._run("pg_ctl", "stop", "-Ddata", "-mimmediate", check=False)

    def query(self, sql):
        return self._run("psql", "-XAt", self.url, "-c", sql)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
