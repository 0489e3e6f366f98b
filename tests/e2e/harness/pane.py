"""A local shell in a real tmux, which stands for the user's terminal emulator."""

import shlex
import subprocess
import tempfile

from .waiting import PATIENCE, until

MODES = [
    "alternate_on",
    "cursor_flag",
    "keypad_cursor_flag",
    "keypad_flag",
    "mouse_any_flag",
    "mouse_sgr_flag",
    "wrap_flag",
    "insert_flag",
    "scroll_region_upper",
    "scroll_region_lower",
]


class Pane:
    def __init__(self, cluster, rows=24, cols=80):
        self.env = cluster.env
        self.tmux = ["tmux", "-u", "-f", "/dev/null", "-S", f"{tempfile.mkdtemp(dir=cluster.work)}/tmux"]
        shell = shlex.join([*cluster.prefix, "env", "PS1=local> ", "TERM=xterm-256color", "sh", "-i"])
        self._do("new-session", "-d", "-x", cols, "-y", rows, "-c", cluster.work, shell)
        self.wait_for("local>")

    def _do(self, *arguments):
        argv = [*self.tmux, *map(str, arguments)]
        stdio = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        return subprocess.run(argv, env=self.env, start_new_session=True, timeout=PATIENCE, check=True, **stdio).stdout

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._do("kill-server")

    def type(self, text):
        self._do("send-keys", "-H", *(f"{byte:x}" for byte in text.encode()))

    def text(self, scrollback=False):
        return self._do("capture-pane", "-p", *(["-S", "-"] if scrollback else []))

    def wait_for(self, words):
        until(lambda: words in self.text(), lambda: f"{words!r} in\n{self.text()}")

    def modes(self):
        values = self._do("display", "-p", " ".join(f"#{{{mode}}}" for mode in MODES)).split()
        return dict(zip(MODES, values, strict=True))

    def picture(self):
        """Cells with their colours, the cursor and the modes."""
        return self._do("capture-pane", "-p", "-e"), self._do("display", "-p", "#{cursor_x},#{cursor_y}"), self.modes()

    def wait_for_picture(self, picture):
        until(lambda: self.picture() == picture, lambda: f"\n{picture}, not\n{self.picture()}")
