"""Private servers of berth, OpenSSH and Slurm, each of which lives as long as its `Stage`."""
