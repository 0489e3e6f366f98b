"""The manual: its examples run, its links lead somewhere, and it names every key."""

import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    ("page", "shown"),
    [
        ("using.md", ["n1\n", "3\n2\n1\n", "1: n2\n", "cancelled by"]),
        ("workspaces.md", ["draft\n"]),
        ("templates.md", ["10 of 10", "skipped", "answer\n.berth/SHA256SUMS"]),
    ],
)
def test_a_pages_examples_run(clusters, page, shown):
    cluster, script = clusters(), "".join(blocks(page, "bash"))
    ran = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        env=cluster.env,
        cwd=cluster.work,
        start_new_session=True,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (ran.returncode, ran.stderr) == (0, "") and all(words in ran.stdout for words in shown), ran.stdout


def test_the_example_configuration_loads(clusters, work):
    (work / "berth.toml").write_text("".join(blocks("configuration.md", "toml")))
    assert "choose among gpu, interactive" in clusters().up("--config", work / "berth.toml").refusal(
        "session", "-p", "no"
    )


def test_every_key_is_in_the_manual():
    source = (ROOT / "proto/src/config.rs").read_text()
    tables = {
        name.lower(): re.findall(r"(\w+): [^=\n]+ = ", body)
        for name, body in re.findall(r"^table!\((\w+) \{(.*?)\}\);$", source, re.S | re.M)
    }
    named = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/configuration.md").read_text().replace(".NAME", "")))
    keys = {f"{table}.{key}" for table in tables.pop("config") for key in tables.get(table, ())}
    assert len(keys) > 50 and keys - named == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"
