"""Our baselines beside other libraries' on BBOB in 10 dimensions, at 100,000 evaluations: strength, and speed.

python scripts/baselines.py strength
python scripts/baselines.py speed
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import bbob_peers as peers
import numpy as np
from scipy import stats

DIM, BUDGET = 10, 100_000
GROUPS = {"separable": (1, 5), "moderate": (6, 9), "ill-conditioned": (10, 14), "multimodal": (15, 24)}
SCIPY = {"algorithm": "de", "strategy": "best1bin", "dither": 0.5, "crossover": 0.7, "order": "sequential"}
PAIRS = [
    ({"algorithm": "lshade"}, peers.minion_lshade),
    ({"algorithm": "cma_es"}, peers.pycma_ipop),
    ({"algorithm": "de"}, peers.scipy_rand1bin),
    (SCIPY, peers.scipy_best1bin),
]


def strength(keep: Path | None) -> None:
    """Five instances. Each group's runs are tested by permuting the two libraries' runs within each function."""
    import jqpso

    instances, rng = range(101, 106), np.random.default_rng(0)
    print("| ours | theirs | all | " + " | ".join(GROUPS) + " |\n|:--|:--|" + "--:|" * (len(GROUPS) + 1))
    for method, peer in PAIRS:
        grid = {"function": "bbob", "instance": instances, "dim": DIM, "max_evaluations": BUDGET} | method
        errors = jqpso.sweep({"runs": 3, "history": False, "grid": [grid]})["error"].to_numpy().reshape(24, -1)
        both = np.hstack([peers.scores(errors), peers.scores(peers.final_errors(peer, DIM, BUDGET, instances, keep))])
        cells, n = [], errors.shape[1]
        for first, last in ((1, 24), *GROUPS.values()):
            own = both[first - 1 : last]
            chance = rng.permuted(np.broadcast_to(own, (9999, *own.shape)), axis=2)[:, :, :n].mean((1, 2))
            p = stats.percentileofscore(chance, own[:, :n].mean() + 1e-12, "weak") / 100
            cells.append(f"{own[:, :n].mean():.3f} / {own[:, n:].mean():.3f} (p = {p:.2f})")
        print(f"| {' '.join(map(str, method.values()))} | {peer.__name__} | {' | '.join(cells)} |", flush=True)


def _cold_study(algorithms: list[str]) -> float:
    """Return the runs per second of a whole `jqpso run`, with its report and without a cache."""
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder) / "study.toml"
        spec.write_text(
            f'runs = 1\n[[grid]]\nalgorithm = {algorithms}\nfunction = "bbob"\ninstance = {list(range(1, 16))}\n'
            f"dim = {DIM}\nmax_evaluations = {BUDGET}\n"
        )
        started = time.perf_counter()
        command = [sys.executable, "-m", "jqpso", "run", spec, "--out", Path(folder) / "out", "--no-cache"]
        subprocess.run(command, check=True, capture_output=True)
        return 360 * len(algorithms) / (time.perf_counter() - started)


def speed() -> None:
    """Every run spends its whole budget. pycma runs one instance, which is enough to time it."""
    print("| | runs per second |\n|:--|--:|")
    for algorithms in (["qpso", "random_search", "de", "lshade", "cma_es"], ["lshade"], ["cma_es"]):
        print(f"| jqpso: {', '.join(algorithms)} | {_cold_study(algorithms):.1f} |", flush=True)
    for peer, instances in ((peers.minion_lshade, range(1, 16)), (peers.pycma_ipop, [1])):
        started = time.perf_counter()
        runs = peers.final_errors(peer, DIM, BUDGET, instances, enough=-np.inf).size
        print(f"| {peer.__name__} | {runs / (time.perf_counter() - started):.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["strength", "speed"])
    parser.add_argument("--keep", type=Path, help="A folder that keeps the other libraries' results for next time.")
    arguments = parser.parse_args()
    strength(arguments.keep) if arguments.what == "strength" else speed()
