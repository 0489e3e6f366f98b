"""The files that people write are read as they meant them, however they were saved."""

import json

REQUEST = """# Zürich
name: café
tenant: ml-team
resources:
  nodes: 1
  constraints: {driver: 12.10}
lifecycle: {type: bounded, walltime: 90}
environment:
  variables: {VERSION: 1.10, COUNTRY: no, ZIP: 007}
"""

SAVED = [
    str.encode,
    lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
]


def test_a_request(clusters, work):
    cluster = clusters().up("--label=n1:driver=12.10")
    as_json = {
        "Name": "café",
        "tenant": "ml-team",
        "resources": {"nodes": "1", "gpus": 0.0, "exclusive": "False", "constraints": {"driver": "12.10"}},
        "lifecycle": {"walltime": "1h30m"},
        "environment": {"variables": {"VERSION": "1.10", "COUNTRY": "no", "ZIP": "007"}},
    }
    nested = "session:\n" + "".join(f"  {line}\n" for line in REQUEST.splitlines())
    for text, save in zip((REQUEST, nested, json.dumps(as_json, ensure_ascii=False)), SAVED, strict=True):
        (work / "request").write_bytes(save(text))
        session = cluster.show(cluster.detached("-f", "request"))
        assert (session["name"], session["tenant"], session["lifecycle"]["walltime"]) == ("café", "ml-team", "1h30m")
        assert cluster.sh(session["id"], "echo $VERSION $COUNTRY $ZIP") == "1.10 no 007"
    assert cluster.show(cluster.detached("-f", "-", "--name=flag", input=REQUEST.encode()))["name"] == "flag"
    assert cluster.show(cluster.detached("-f", "-", input=b"name:\nresources:\n"))["name"] is None


def test_a_faulty_request_is_refused_with_its_cause(cluster, work):
    for content, words in (
        (b"\n", "is empty"),
        (REQUEST.encode("cp1252"), "line 1 is not UTF-8"),
        (b"resources: {node: 2}", "the nearest known one is `resources.nodes`"),
        (b"resources: {nodes: 1.5}", "resources.nodes"),
        (b"resources: 2", "a table"),
        (b"name: a\nname: b", "line 2"),
        (b"resources:\n\tnodes: 2", "line 2"),
    ):
        (work / "request").write_bytes(content)
        assert words in cluster.refusal("session", "-f", "request")


def test_the_daemons_configuration(clusters, work):
    for save in SAVED:
        (work / "berth.toml").write_bytes(save('[Node]\ncpus = "12"\nlabels = { site = "Zürich" }\n'))
        node = clusters().up("--config=berth.toml").node()
        assert (node["cpus"], node["labels"]["site"]) == (12, "Zürich")
    (work / "berth.toml").write_text("[timeouts]\ngrase = '5s'")
    for command in ("up", "controller", "agent"):
        assert "the nearest known one is `timeouts.grace`" in clusters().refusal(command, "--config=berth.toml")


def test_a_users_own_defaults(cluster, work):
    path = work / ".config/berth/config.toml"
    path.parent.mkdir(parents=True)
    for save in SAVED:
        path.write_bytes(save('# Zürich\nwalltime = "2h"\n'))
        assert cluster.show(cluster.detached())["lifecycle"]["walltime"] == "2h"
    assert cluster.show(cluster.detached("-t1h"))["lifecycle"]["walltime"] == "1h"
    path.write_text("kep = true")
    assert "the nearest known one is `keep`" in cluster.refusal("session")
