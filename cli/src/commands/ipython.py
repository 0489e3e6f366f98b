"""Runs in a session as `python3 -c`: opens IPython, with `fs` and `base` for the session's outputs."""

import importlib.util
import os
import sys


def main() -> None:
    # `-c` puts the current directory first, where a user's own code.py or random.py would break IPython.
    sys.path[:] = [entry for entry in sys.path if entry]
    missing = [name.lower() for name in ("IPython", "fsspec") if importlib.util.find_spec(name) is None]
    if missing:
        node, names = os.environ["BERTH_NODE"], " ".join(missing)
        advice = f"`python3 -m pip install {names}`, or use a uenv or virtual environment that has it"
        print(f"[berth] {sys.executable} on {node} lacks {' and '.join(missing)}: run {advice}.", file=sys.stderr)
        sys.exit(127)
    names_of_user = {
        "fs": importlib.import_module("fsspec").filesystem("file", auto_mkdir=True),
        "base": os.environ["BERTH_OUTPUTS"] + "/",
    }
    banner = "Files that you write with fs.open(base + NAME, 'wb') are kept as this session's outputs.\n"
    arguments = [f"--TerminalInteractiveShell.banner2={banner}"]
    importlib.import_module("IPython").start_ipython(argv=arguments, user_ns=names_of_user)


main()
