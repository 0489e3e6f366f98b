"""The benchmark: `peers` starts what is measured, `parts` measures it, and the rest reports."""
