"""Time whole processes, from start to exit, beside SciPy's differential evolution. They take turns.

python scripts/first_call.py
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
ROSENBROCK = "lambda x: xp.sum({} * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), [(-5, 5)] * 5"
OURS = f"import jax.numpy as xp, jqpso; jqpso.minimize({ROSENBROCK}, max_evaluations=50_000)"
SCIPY = (  # 75 points per iteration, and no early stop
    "import numpy as xp; from scipy.optimize import differential_evolution as solve; "
    f"solve({ROSENBROCK}, maxiter=665, tol=0, atol=-1, rng=0)"
).format(100)
SCRIPTS = {
    "an empty cache": OURS.format(100),
    "the same script again": OURS.format(100),
    "after an edit of the objective": OURS.format("101.5 * (1 + 0 * x[0])"),
    "starting JAX alone": "import jax; jax.devices()",
}


def seconds(script: str, cache: str) -> float:
    """Run a script in a new process."""
    unset = ("JQPSO_CACHE", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment | {"XDG_CACHE_HOME": cache}, check=True)
    return time.perf_counter() - started


def one_round() -> list[tuple[float, float]]:
    """Return our seconds and SciPy's, for each of the scripts."""
    with tempfile.TemporaryDirectory() as cache:
        return [(seconds(script, cache), seconds(SCIPY, cache)) for script in SCRIPTS.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=5)
    compileall.compile_dir(ROOT / "jqpso", quiet=1)  # as an installer does
    rounds = np.array([one_round() for _ in range(parser.parse_args().rounds)])
    print("| | seconds | over SciPy's |\n|:--|--:|--:|")
    for name, (ours, theirs) in zip(SCRIPTS, rounds.transpose(1, 2, 0), strict=True):
        print(f"| {name} | {np.median(ours):.1f} | {np.median(ours / theirs):.2f} |")
