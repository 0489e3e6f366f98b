"""Runs berth's commands as one user with one BERTH_HOME, and stops all that they started."""

import json
import os
import pwd
import signal
import subprocess

from .terminal import Terminal
from .waiting import PATIENCE, until

# A shell that reads no start-up file, and whose prompt can be waited for.
SHELL = ("env", "PS1=ask> ", "bash", "--norc", "+o", "history", "-i")
PROMPT = b"ask> "


def signal_process(pid, number):
    """For the pid of a daemon or program that the test started."""
    assert pid > 1
    os.kill(pid, number)


class Cluster:
    def __init__(self, binary, home, work, user=None):
        self.binary, self.home, self.work, self.user = binary, home, work, user
        self.name = user.name if user else pwd.getpwuid(os.geteuid()).pw_name
        self.env = {
            "PATH": f"{binary.parent}:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin",
            "BERTH_HOME": str(home),
            "HOME": str(work),
            "TERM": "xterm-256color",
            "LANG": "C.UTF-8",
        }
        # Put before the binary, to run it in another network namespace or under a limit.
        self.prefix = []
        self.terminals, self.processes = [], []

    def start(self, *arguments, env=None, **keywords):
        """Starts a command in a process session of its own; it is killed at the test's end."""
        user = self.user
        become = ["setpriv", f"--reuid={user.uid}", f"--regid={user.uid}", "--init-groups"] if user else []
        argv = [*self.prefix, *become, "env", "--default-signal", self.binary, *arguments]
        keywords = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **keywords}
        keywords.setdefault("cwd", self.work)
        process = subprocess.Popen(list(map(str, argv)), env=self.env | (env or {}), start_new_session=True, **keywords)
        self.processes.append(process)
        return process

    def attempt(self, *arguments, input=b"", **keywords):
        """Runs a command to its end; returns its exit code, stdout and stderr, the latter two as bytes."""
        process = self.start(*arguments, stdin=subprocess.PIPE, **keywords)
        stdout, stderr = process.communicate(input, timeout=2 * PATIENCE)
        return process.returncode, stdout, stderr

    def run(self, *arguments, **keywords):
        """Runs a command that must succeed; returns its stdout as text, without the last newline."""
        code, stdout, stderr = self.attempt(*arguments, **keywords)
        assert code == 0, f"berth {arguments} ended with {code}: {stderr.decode()}"
        return stdout.decode().removesuffix("\n")

    def refusal(self, *arguments, **keywords):
        """Runs a command that berth must refuse in one line; returns that line."""
        code, stdout, stderr = self.attempt(*arguments, **keywords)
        assert (code, stdout, stderr.count(b"\n")) == (255, b"", 1) and stderr.startswith(b"[berth] "), (code, stderr)
        return stderr.decode()

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "-o", "json"))

    def terminal(self, *arguments, env=None, **shape):
        self.terminals.append(Terminal(lambda **stdio: self.start(*arguments, env=env, **stdio), **shape))
        return self.terminals[-1]

    def up(self, *arguments, **settings):
        """`timeouts__grace="1s"` stands for `--set timeouts.grace=1s`."""
        settings = {"timeouts__grace": "2s"} | settings
        self.run("up", *arguments, *(f"--set={key.replace('__', '.')}={value}" for key, value in settings.items()))
        return self

    def detached(self, *arguments, **keywords):
        return int(self.run("session", "--detach", *arguments, **keywords))

    def sh(self, session, script, *options, **keywords):
        """Runs a script that must succeed in a session; returns what it prints."""
        return self.run("launch", session, *options, "--", "bash", "-ec", script, **keywords)

    def script(self, session, script, **keywords):
        """A new terminal in a session, running a script."""
        return self.terminal("attach", session, "--", "bash", "-c", script, **keywords)

    def node(self, name="n1"):
        return next(node for node in self.json("nodes")["items"] if node["name"] == name)

    def show(self, session):
        return self.json("show", session)

    def wait_for_state(self, session, *states):
        def look():
            found = self.show(session)
            return found["state"] in states and found

        return until(look, lambda: f"session {session} to be {' or '.join(states)}: {self.show(session)}")

    def pids(self, node=0):
        """Of the controller, and of one node's keeper and mux."""
        status = self.json("status")
        return status["controller"]["pid"], status["agents"][node]["keeper_pid"], status["agents"][node]["mux_pid"]

    def close(self):
        for terminal in self.terminals:
            terminal.close()
        for process in self.processes:
            # Agents end their sessions on SIGTERM.
            process.terminate()
            process.send_signal(signal.SIGCONT)
            try:
                process.wait(PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()
        if (self.home / "local.json").exists():
            self.run("down")
        for log in self.home.glob("**/*.log"):
            print(f"--- {log}\n{log.read_text()[-4000:]}")
            assert "panicked" not in log.read_text() and "system_call_denied" not in log.read_text()
