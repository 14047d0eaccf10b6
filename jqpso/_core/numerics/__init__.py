"""Arithmetic that knows of no swarm, shaped for the compiler: arrays, matrices, ranks, sines and random draws."""
