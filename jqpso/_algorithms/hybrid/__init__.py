"""The default of `minimize`: a swarm that shares its budget with BFGS or SQP, STEP, xNES and probes."""
