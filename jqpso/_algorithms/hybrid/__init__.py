"""This library's default: a QPSO swarm, and three searches that start from what it has found."""
