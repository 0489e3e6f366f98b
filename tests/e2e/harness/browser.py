"""Debian's Chromium, driven by Playwright."""

import contextlib
import re
import shutil

from playwright.sync_api import expect, sync_playwright

from .waiting import PATIENCE

expect.set_options(timeout=PATIENCE * 1000)


@contextlib.contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "chromium is not on PATH"
    with sync_playwright() as playwright:
        arguments = ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=path, args=arguments)


class Tab:
    """Notes every uncaught error, breach of the content security policy, and request to another site."""

    def __init__(self, context, link):
        self.page, self.faults, self.site = context.new_page(), [], link.partition("#")[0]
        self.page.set_default_timeout(PATIENCE * 1000)
        self.page.on("pageerror", self.faults.append)
        self.page.on(
            "console", lambda line: re.search("Security Policy|Trusted", line.text) and self.faults.append(line)
        )
        self.page.on("request", lambda sent: self.site in sent.url or self.faults.append(sent.url))
        self.page.goto(link)
        self.screen, self.status = self.page.locator(".xterm-rows"), self.page.locator(".status [role=status]")

    def press(self, name, role="button"):
        self.page.get_by_role(role, name=name, exact=True).click()

    def visit(self, session):
        self.page.goto(f"{self.site}#/sessions/{session}")

    def shows(self, text, where="main"):
        expect(self.page.locator(where).first).to_contain_text(text)

    def state_is(self, state):
        expect(self.page.locator("main h1 + .state")).to_have_text(state)

    def enter(self, line):
        """At whatever has the focus."""
        self.page.keyboard.insert_text(line)
        self.page.keyboard.press("Enter")

    def ask(self, word, words):
        """Has the shell expand `words`. `word` marks the answer, and must be new on the screen."""
        self.enter(f"echo {word}''=\"{words}\".")
        pattern = re.compile(rf"{word}=([^.]*)\.")
        expect(self.screen).to_contain_text(pattern)
        return pattern.search(self.screen.inner_text())[1].replace("\xa0", " ")

    def wait_for_shell(self):
        expect(self.status).to_contain_text(re.compile(r"Terminal \d"))
