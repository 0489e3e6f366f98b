"""The parts of a run. Each docstring gives its method, and each `run` returns a `Section`."""
