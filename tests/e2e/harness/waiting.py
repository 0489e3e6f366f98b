"""Waits for something to become true, and fails with its description if it does not."""

import time

PATIENCE = 60


def until(look, what, patience=PATIENCE):
    """Returns the first true value of `look()`."""
    began = time.monotonic()
    while not (found := look()):
        waited = time.monotonic() - began
        assert waited < patience, f"waited in vain for {what() if callable(what) else what}"
        time.sleep(min(0.1, 0.005 + waited / 10))
    return found
