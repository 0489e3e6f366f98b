"""Templates, and what a session has been through."""

import json
from pathlib import Path

from .faults import kill
from .waiting import until

EXAMPLES = Path(__file__).parents[3] / "examples"


def apply(cluster, name="lab", **template):
    """`setup`, `collect` and `teardown` stand for those pipelines."""
    pipelines = {key: template.pop(key) for key in ("setup", "collect", "teardown") if key in template}
    cluster.run("template", "apply", "-", input=json.dumps({"name": name, "pipelines": pipelines, **template}).encode())
    return name


def step(name, run, *needs, **more):
    return {"name": name, "run": run, "needs": needs, **more}


def states(cluster, session):
    kinds = (event["type"].split(".") for event in cluster.json("events", session)["items"])
    return [kind[2] for kind in kinds if kind[1] == "session"]


def steps(session):
    return {step["name"]: step["state"] for step in session["steps"]}


def wait_for(cluster, session, holds):
    """Returns the session once `holds` does."""
    return until(lambda: holds(found := cluster.show(session)) and found, lambda: str(cluster.show(session)))


def restart_controller(cluster):
    kill(cluster.pids()[0])
    cluster.run("up")
