"""Makes real squashfs images, and repositories as the uenv tool lays them out."""

import contextlib
import hashlib
import json
import re
import sqlite3
import subprocess
import tempfile
from pathlib import Path


def describe(name, mount):
    variables = {"list": {"PATH": [{"op": "prepend", "value": [f"{mount}/bin"]}]}, "scalar": {"STACK": name}}
    views = {"tools": {"root": mount, "env": {"version": 1, "values": variables}}}
    return json.dumps({"name": name, "mount": mount, "views": views})


def make_image(path, name, mount="/user-environment", greeting=None):
    """Its view `tools` sets STACK, and puts on PATH a program `greet`."""
    with tempfile.TemporaryDirectory() as directory:
        root = Path(directory, "root")
        for part in ("bin", "meta"):
            (root / part).mkdir(parents=True)
        (root / "bin/greet").write_text(f"#!/bin/sh\necho {greeting or name}\n")
        (root / "bin/greet").chmod(0o755)
        (root / "meta/env.json").write_text(describe(name, mount))
        subprocess.run(["mksquashfs", root, path, "-quiet", "-no-progress", "-all-root", "-mem", "16M"], check=True)
    return path


def add_to_repository(repository, label, mount="/user-environment"):
    """`label` is name/version:tag, which `greet` prints. Returns the image's hash."""
    name, version, tag = re.split("[/:]", label)
    repository.mkdir(parents=True, exist_ok=True)
    image = make_image(repository / "new", name, mount, greeting=label)
    sha = hashlib.sha256(image.read_bytes()).hexdigest()
    (repository / "images" / sha / "meta").mkdir(parents=True)
    (repository / "images" / sha / "meta/env.json").write_text(describe(name, mount))
    image.rename(repository / "images" / sha / "store.squashfs")
    with contextlib.closing(sqlite3.connect(repository / "index.db")) as index, index:
        index.execute("CREATE TABLE IF NOT EXISTS records(system, uarch, name, version, tag, sha256, id)")
        index.execute("INSERT INTO records VALUES('alps', 'gh200', ?, ?, ?, ?, ?)", (name, version, tag, sha, sha[:16]))
    return sha
