"""What `minimize` and sweeps do alike with the runs of a problem: make their job, and read and check their results."""
