#!/usr/bin/env python3
"""Adds up the numbers below a limit, slowly, and goes on where it stopped after a preemption.

berth session --checkpoint signal -- examples/checkpoint.py 5000
berth attach ID -- examples/checkpoint.py 5000     # once the session has nodes again
"""

import json
import os
import signal
import sys
from pathlib import Path


def main(limit: int) -> None:
    checkpoint = Path(os.environ["BERTH_WORKSPACE"], "checkpoint.json")
    number, total = json.loads(checkpoint.read_text()) if checkpoint.exists() else (0, 0)
    # berth signals only programs that have a handler. Blocked, the signal waits for a moment between two steps.
    signal.signal(signal.SIGUSR1, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    print(f"starting at {number}", flush=True)
    while number < limit:
        number, total = number + 1, total + number
        if signal.sigtimedwait([signal.SIGUSR1], 0.01):
            checkpoint.write_text(json.dumps([number, total]))
            print(f"checkpoint at {number}")
            return
    Path(os.environ["BERTH_OUTPUTS"], "total").write_text(f"{total}\n")
    print(f"total {total}")


main(int(sys.argv[1]))
