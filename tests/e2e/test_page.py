"""The page, in Chromium."""

import json
import re
from pathlib import Path

import pytest
from harness.api import Api
from harness.browser import Tab, chromium, expect
from harness.faults import gate, kill, wait_for_end, wait_for_viewers
from harness.waiting import until

WEB = Path(__file__).parents[2] / "web"
MARKUP = "<img src=x onerror=alert(1)><b>x"


@pytest.fixture(scope="module")
def browser(stage):
    with chromium() as started:
        yield started


@pytest.fixture
def tabs(browser):
    """Opens a link in a new tab of one browser profile."""
    context, opened = browser.new_context(viewport={"width": 1100, "height": 700}), []

    def open_tab(link):
        opened.append(Tab(context, link))
        return opened[-1]

    yield open_tab
    context.close()
    assert [fault for tab in opened for fault in tab.faults] == []


def logged_in(tabs, cluster, session=None):
    tab = tabs(cluster.run("web"))
    tab.shows(cluster.name, "#user")
    if session:
        tab.visit(session)
    return tab


def test_log_in_create_type_resize_reload_exit(cluster, tabs):
    tab = logged_in(tabs, cluster)
    page = tab.page
    assert "login" not in page.url
    tab.press("New session", "link")
    page.get_by_label("Walltime").fill("soon")
    tab.press("Start session")
    tab.shows("no duration")
    page.get_by_label("Walltime").fill("2h")
    page.get_by_label("Name").fill(MARKUP)
    page.keyboard.press("Enter")
    tab.wait_for_shell()
    expect(page.locator("h1")).to_have_text(MARKUP)
    tab.shows(re.compile(re.escape(MARKUP) + r"running#1 · n1(2h 0m|1h 5\dm) left"), "#sessions")
    assert page.locator("main img, aside img").count() == 0
    page.keyboard.type("kept=é$$\n")
    kept, size = tab.ask("a", "$kept"), tab.ask("b", "$(stty size)")
    assert int(size.split()[0]) == tab.screen.locator("> div").count()
    page.set_viewport_size({"width": 1400, "height": 900})
    expect(tab.screen.locator("> div")).not_to_have_count(int(size.split()[0]))
    rows, cols = map(int, tab.ask("c", "$(stty size)").split())
    assert rows == tab.screen.locator("> div").count() and cols > int(size.split()[1])
    page.reload()
    expect(tab.screen).to_contain_text(f"a={kept}.")
    assert tab.ask("d", "$kept") == kept
    tab.enter(r"printf '\e[38;2;200;30;30mtrue''colour\e[m\n'")
    expect(tab.screen.get_by_text("truecolour")).to_have_css("color", "rgb(200, 30, 30)")
    tab.enter("echo 42 > $BERTH_OUTPUTS/'<i>a #1'; exit")
    tab.state_is("completed")
    tab.press("Log", "tab")
    tab.shows(f"d={kept}.", "pre")
    tab.press("Events", "tab")
    tab.shows(re.compile("pending.*running.*completed"), "table")
    tab.press("Outputs", "tab")
    with page.expect_download() as saving:
        tab.press("Download <i>a #1")
    assert Path(saving.value.path()).read_text() == "42\n"


def test_a_flood_a_dropped_link_and_another_tab_keep_the_shell(cluster, tabs):
    tab = logged_in(tabs, cluster, session := cluster.detached())
    tab.wait_for_shell()
    pid = tab.ask("a", "$$")
    tab.enter("seq -f flood%.0f inf")
    expect(tab.screen).to_contain_text(re.compile(r"flood\d{6}"))
    tab.press("Dark theme")
    expect(tab.page.locator("html")).to_have_attribute("data-theme", "dark")
    tab.screen.click(force=True)
    tab.page.keyboard.press("Control+c")
    assert tab.ask("b", "$$") == pid
    kill(cluster.pids()[0])
    expect(tab.status).to_contain_text("Reconnecting")
    tab.enter("echo mean''while")
    cluster.up()
    expect(tab.screen).to_contain_text("meanwhile")
    assert tab.ask("c", "$$") == pid
    tab.page.close()
    wait_for_viewers(cluster, session, 0)
    tab = tabs(f"{tab.site}#/sessions/{session}")
    tab.wait_for_shell()
    assert tab.ask("d", "$$") == pid
    tab.press("Hang up")
    wait_for_end(int(pid))
    tab.press("Open a shell")
    tab.wait_for_shell()
    assert tab.ask("e", "$$") != pid


def test_the_list_and_the_queue_are_live_and_the_keyboard_is_enough(cluster, tabs):
    tab = logged_in(tabs, cluster)
    page, keys = tab.page, tab.page.keyboard
    first = cluster.detached("--exclusive", "--name=first", "-t1h")
    second = cluster.detached("--no-wait", "--name=second")
    tab.shows(re.compile("secondpending.*firstready"), "#sessions")
    tab.press("Nodes and queue", "link")
    tab.shows(re.compile("n1up.*Queue.*1second"))

    def go_to(name, key="Tab"):
        until(lambda: keys.press(key) or page.locator(":focus", has_text=name).count(), f"the focus on {name}")
        keys.press("Enter")

    go_to("first")
    tab.wait_for_shell()
    keys.press("Control+.")
    keys.press("ArrowRight")
    expect(page.get_by_role("tab", name="Events")).to_be_focused()
    tab.shows("running", "table")
    go_to("Extend", "Shift+Tab")
    keys.press("Control+a")
    tab.enter("2h")
    tab.shows(re.compile(r"Time left(3h 0m|2h 5\dm)"))
    go_to("Cancel")
    go_to("Cancel session")
    tab.state_is("cancelled")
    assert cluster.show(first)["state"] == "cancelled"
    tab.shows(f"secondready#{second}", "#sessions")


def test_a_link_works_once_and_logging_out_revokes(cluster, tabs):
    api, link = Api.of(cluster), cluster.run("web")
    before = api.get("/v1/tokens")["items"]
    tab = tabs(link)
    tab.press("Log out")
    tab.shows("berth web")
    assert api.get("/v1/tokens")["items"] == before
    tabs(link).shows("has been used")


def test_every_file_is_served_under_a_strict_policy(cluster):
    nobody = Api(Api.of(cluster).url)
    for path in (*WEB.glob("src/*.js"), *WEB.glob("vendor/*.mjs"), WEB / "index.html"):
        route = f"/{path.relative_to(WEB)}".removesuffix("index.html")
        response = nobody.request("GET", route)
        assert response.content == path.read_bytes()
        assert nobody.request("GET", route, {"If-None-Match": response.headers["ETag"]}).status_code == 304
    policy = response.headers["Content-Security-Policy"]
    assert (
        "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and not re.search(r"unsafe|\*|:", policy)
    )


def test_a_sensitive_session_survives_a_reload_and_refuses_a_second_tab(cluster, tabs):
    tab = logged_in(tabs, cluster, session := cluster.detached("--sensitive"))
    tab.wait_for_shell()
    pid = tab.ask("a", "$$")
    expect(tabs(f"{tab.site}#/sessions/{session}").status).to_contain_text("one viewer")
    tab.page.reload()
    tab.wait_for_shell()
    assert tab.ask("b", "$$") == pid
    tab.press("Recording", "tab")
    with tab.page.expect_download() as saving:
        tab.press("Export the recording")
    assert f"b={pid}." in Path(saving.value.path()).read_text()


def test_each_node_has_its_shell_and_a_refused_socket_is_explained(clusters, tabs):
    cluster = clusters().up("--nodes", 2)
    tab = logged_in(tabs, cluster, cluster.detached("-N2"))
    tab.wait_for_shell()
    first = tab.ask("a", "$BERTH_NODE $$")
    for word, node in (("b", "n2"), ("c", "n1")):
        tab.page.get_by_label("Node", exact=True).select_option(node)
        expect(tab.status).to_contain_text(f"on {node}")
        assert (answer := tab.ask(word, "$BERTH_NODE $$")).startswith(node)
    assert answer == first
    tab.page.route("**/v1/tickets", lambda route: route.fulfill(json={"ticket": "wrong"}))
    tab.page.reload()
    expect(tab.status).to_contain_text("http.public_url")


def test_a_template_shows_its_steps_health_and_score_through_a_pause(cluster, tabs, work):
    setup = [{"name": "slow", "run": gate(work / "go")}, {"name": "files", "run": "touch answer", "needs": ["slow"]}]
    rubric = [{"name": "answered", "run": "grep -q 42 answer", "points": 10}, {"name": "extra", "run": "false"}]
    template = {
        "name": "lab",
        "health": "true",
        "pipelines": {"setup": setup},
        "evidence": ["answer"],
        "rubric": rubric,
    }
    (work / "lab.yaml").write_text(json.dumps(template))
    cluster.run("template", "apply", work / "lab.yaml")
    tab = logged_in(tabs, cluster)
    tab.press("New session", "link")
    tab.page.get_by_label("Template").select_option("lab")
    tab.press("Start session")
    tab.shows("slowrunningfileswaiting")
    (work / "go").touch()
    tab.wait_for_shell()
    tab.shows("Healthhealthy")
    tab.ask("a", "$(echo 42 > $BERTH_WORKSPACE/answer)")
    tab.press("Pause")
    tab.press("Pause session")
    tab.state_is("paused")
    tab.press("Resume")
    tab.state_is("running")
    tab.wait_for_shell()
    assert tab.ask("b", "$(cat $BERTH_WORKSPACE/answer)") == "42"
    tab.press("Steps", "tab")
    tab.shows("setupslowsucceeded", "table")
    tab.press("Finish")
    tab.press("Finish session")
    tab.shows("Score10 of 11")
    tab.press("Score", "tab")
    tab.shows("answeredpassed10 of 10extrafailed0 of 1", "table")
