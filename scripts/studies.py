"""Rerun the five papers with no cache of compilations, and report the time and the agreement.

python scripts/studies.py results
python scripts/studies.py results --verdicts    # after `jqpso run shifted --out results/shifted`
python scripts/studies.py --compile-only
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl

import jqpso
from jqpso._analysis.statistics import LEVEL, holm, signed_rank
from jqpso._sweep.store.results import STUDIES


def rerun(folder: Path) -> None:
    """Run each study as a user would."""
    for study in STUDIES:
        started = time.perf_counter()
        command = [sys.executable, "-m", "jqpso", "run", study, "--out", str(folder / study), "--no-cache"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds, cells = time.perf_counter() - started, pl.read_csv(folder / study / "comparison.csv")
        main = cells.filter(~pl.col("algorithm").str.contains("mutation"))
        print(f"{study}: {seconds:.0f} s; {main['agrees'].sum()} of {len(main)} cells agree", end="")
        print(f"; with the mutation QPSOs {cells['agrees'].sum()} of {len(cells)}", flush=True)


def compile_only() -> None:
    """Time the studies' tracing and compilation alone, on all cores."""
    from jqpso._engine.compiler import Compiler
    from jqpso._engine.threads import in_parallel
    from jqpso._engine.tile import Tile
    from jqpso._sweep.local import Local
    from jqpso._sweep.plan import Plan
    from jqpso._sweep.spec.expand import read_spec

    machine = Local(None)
    plans = [Plan(read_spec(study)) for study in STUDIES]
    for plan in plans:
        plan.fit(machine.hardware())
    programs = [(plan, {shape.program: shape for shape in plan.shapes}.values()) for plan in plans]
    jobs = [plan.jobs.tile_job(next(shape.tiles({}))) for plan, shapes in programs for shape in shapes]
    started = time.perf_counter()
    shapes = sum(
        1 for _ in in_parallel(lambda job, device, _: Tile(job, device, Compiler()).wait(), jobs, machine.slots)
    )
    print(f"{shapes} programs in {time.perf_counter() - started:.0f} s")


def against_qpso(runs: pl.DataFrame, algorithm: str, problem: list[str]) -> str:
    """Count the problems on which an algorithm is significantly better than QPSO, level with it and worse."""
    own, qpso = (runs.filter(algorithm=name).select(*problem, "run", "fun") for name in (algorithm, "qpso"))
    pairs = own.join(qpso, on=[*problem, "run"]).group_by(problem).agg(gap=pl.col("fun_right") - pl.col("fun"))
    p_values, effects = np.transpose([signed_rank(gaps.to_numpy()) for gaps in pairs["gap"]])
    outcomes = np.sign(effects) * (holm(p_values) < LEVEL)
    return " / ".join(str((outcomes == outcome).sum()) for outcome in (1, 0, -1))


def verdicts(folder: Path) -> None:
    """Set each algorithm against QPSO: on its paper's own problems, and centred, shifted and rotated."""
    own = {}
    for study in STUDIES:
        runs = jqpso.load(folder / study)
        # The grids of options aside, which leaves each paper's main tables.
        usual = {"qpso_dc": {"alpha_start": 0.8, "alpha_end": 0.5}, "cx_qpso": {"p_chaos": 0.3, "p_mutation": 0.3}}
        for algorithm in set(runs["algorithm"]) - {"qpso", "pso"}:
            main = runs.filter(algorithm=algorithm, **usual.get(algorithm, {})).vstack(runs.filter(algorithm="qpso"))
            own[algorithm] = against_qpso(main, algorithm, ["function", "swarm_size", "dim", "iterations"])
    runs = jqpso.load(folder / "shifted")
    placed = [runs.filter(shift=s, rotation=r) for s, r in ((0, False), (0.8, False), (0.8, True))]
    print("| algorithm | its paper's problems | centred | shifted | shifted and rotated |\n|:--|:-:|:-:|:-:|:-:|")
    for algorithm in runs.filter(pl.col("algorithm") != "qpso")["algorithm"].unique(maintain_order=True):
        counts = [own.get(algorithm, ""), *(against_qpso(table, algorithm, ["function"]) for table in placed)]
        print(f"| `{algorithm}` | {' | '.join(counts)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results"))
    parser.add_argument("--verdicts", action="store_true", help="compare the variants with QPSO, from stored runs")
    parser.add_argument("--compile-only", action="store_true", help="time the compilations, and run nothing")
    arguments = parser.parse_args()
    if arguments.compile_only:
        compile_only()
    else:
        (verdicts if arguments.verdicts else rerun)(arguments.folder)
