"""Time a first study, as the whole command, beside the same evaluations in minionpy's C++. Needs minionpy.

python scripts/first_study.py
python scripts/first_study.py --evaluations 200000    # the competition's budget

It has a user's variant, qpso, pso and lshade, on CEC 2022 in 10 dimensions, with 30 runs. minionpy has no QPSO, so its
PSO stands in for the first three. Times are those of the processor, summed over its cores, unless marked as wall time.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import minionpy

ROOT = Path(__file__).parents[1]
SPEC = """runs = 30
[[grid]]
function = "cec2022"
dim = 10
max_evaluations = {}
algorithm = ["my_variant:my_variant", "qpso", "pso", "lshade"]
"""


def command(folder: Path, spec: str, out: str) -> tuple[float, float]:
    """Return the processor's seconds and the wall time of `jqpso run`, with the folder's own cache."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["JQPSO_CACHE"] = str(folder / f"cache of {Path(spec).stem}")
    before, started = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    arguments = [sys.executable, "-m", "jqpso", "run", spec, "--out", out]
    subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, time.perf_counter() - started


def in_cpp(evaluations: int, runs: int) -> float:
    """Return minionpy's seconds for the study, scaled from so many of its 30 runs."""
    seconds = 0.0
    for solver, methods in ((minionpy.PSO, 3), (minionpy.LSHADE, 1)):
        started = time.process_time()
        for fun in (minionpy.CEC2022Functions(number, 10) for number in range(1, 13)):
            for seed in range(runs):
                found = solver(fun, fun.bounds, None, evaluations, seed=seed, options={"x_tol": -1.0, "f_tol": -1.0})
                assert found.optimize().nfev >= 0.99 * evaluations
        seconds += methods * (time.process_time() - started) * 30 / runs
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--evaluations", type=int, default=20_000)
    parser.add_argument("--their-runs", type=int, default=6, help="how many of minionpy's runs are timed")
    options = parser.parse_args()
    theirs, variant = in_cpp(options.evaluations, options.their_runs), (ROOT / "experiments/my_variant.py").read_text()
    with tempfile.TemporaryDirectory() as name:
        ((folder := Path(name)) / "study.toml").write_text(SPEC.format(options.evaluations))
        (folder / "my_variant.py").write_text(variant)
        times = {"an empty cache": command(folder, "study.toml", "first")}
        times["the same again, into a new folder"] = command(folder, "study.toml", "second")
        (folder / "my_variant.py").write_text(variant.replace("(a - b)", "(a - b) * (1 - state.progress)"))
        times["after an edit of the variant"] = command(folder, "study.toml", "first")
        quickstart = command(folder, "quickstart", "quickstart")
    print(f"| | seconds | of minionpy's {theirs:.0f} | wall time |\n|:--|--:|--:|--:|")
    for row, (seconds, wall) in times.items():
        print(f"| {row} | {seconds:.0f} | {seconds / theirs:.2f} | {wall:.0f} |")
    print("The quickstart with an empty cache: {:.0f} seconds, and {:.0f} of wall time.".format(*quickstart))
