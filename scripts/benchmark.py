"""Time jqpso beside its peers, its variants beside each other, and itself at other sizes.

Contestants take turns, so that a machine whose speed drifts treats them alike. The first call, which compiles,
is shown apart. On a GPU the JAX and PyTorch contestants use it.

    python scripts/benchmark.py peers variants sizes --chart docs/images/speed.png
"""

import argparse
import importlib.util
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import peers
from peers import BOUND, Runner, Sizes

import jqpso


class Timing(NamedTuple):
    first: float
    seconds: np.ndarray
    value: float


def race(contestants: dict[str, Runner], rounds: int) -> dict[str, Timing]:
    def timed(runner: Runner) -> tuple[float, float]:
        started = time.perf_counter()
        values = runner()
        return time.perf_counter() - started, float(np.median(values))

    first = {name: timed(runner) for name, runner in contestants.items()}
    seconds = np.array([[timed(runner)[0] for runner in contestants.values()] for _ in range(rounds)])
    return {name: Timing(first[name][0], seconds[:, i], first[name][1]) for i, name in enumerate(contestants)}


def show(title: str, timings: dict[str, Timing]) -> dict[str, float]:
    """Print a table, and return each median time over the first contestant's."""
    print(f"\n| {title} | seconds | range | relative time | compilation, s | median best value |")
    print("|:--|--:|--:|--:|--:|--:|")
    medians = {name: float(np.median(timing.seconds)) for name, timing in timings.items()}
    ratios = {name: median / next(iter(medians.values())) for name, median in medians.items()}
    for name, (first, seconds, value) in timings.items():
        spread, extra = f"{seconds.min():.2f}–{seconds.max():.2f}", max(first - medians[name], 0)
        print(
            f"| {name} | {medians[name]:.2f} | {spread} | {ratios[name]:.2f} | {extra:.1f} | {value:.3g} |", flush=True
        )
    return ratios


def ours(name: str, sizes: Sizes, algorithm: Any = "qpso", fun: Any = None, **options: Any) -> Runner:
    fun, bounds = fun or getattr(jqpso.functions, name), [(-BOUND[name], BOUND[name])] * sizes.dim
    options |= {"runs": sizes.runs, "swarm_size": sizes.swarm_size, "iterations": sizes.iterations}
    return lambda: jqpso.minimize(fun, bounds, algorithm=algorithm, **options).fun


def against_peers(rounds: int, chart: Path | None) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    sizes = Sizes()

    def rivals(name: str) -> dict[str, Runner]:
        found = {
            "evosax PSO, threads and our objective": peers.evosax(name, sizes, helped=True),
            "evosax PSO": peers.evosax(name, sizes),
            "plain JAX QPSO": peers.plain_jax(name, sizes),
        }
        return found | ({"EvoX PSO": peers.evox(name, sizes)} if importlib.util.find_spec("evox") else {})

    rastrigin = {
        "jqpso QPSO": ours("rastrigin", sizes),
        "jqpso QPSO, a user's own objective": ours("rastrigin", sizes, fun=peers.textbook("rastrigin", jax.numpy)),
        "jqpso PSO": ours("rastrigin", sizes, "pso"),
        **rivals("rastrigin"),
        "pygmo PSO": peers.pygmo("rastrigin", sizes),
        "pyswarms PSO": peers.pyswarms("rastrigin", sizes),
    }
    ratios = show("Rastrigin", race(rastrigin, rounds))
    sphere = {
        "jqpso QPSO, synchronous": ours("sphere", sizes, jqpso.qpso(order="synchronous")),
        "jqpso QPSO": ours("sphere", sizes),
    }
    show("Sphere", race(sphere | rivals("sphere"), rounds))
    one = sizes._replace(runs=1)
    single = {
        "jqpso QPSO": ours("rastrigin", one),
        "jqpso QPSO, synchronous": ours("rastrigin", one, jqpso.qpso(order="synchronous")),
        "evosax PSO": peers.evosax("rastrigin", one),
        "pygmo PSO": peers.pygmo("rastrigin", one),
    }
    show("Rastrigin, one run", race(single, rounds))
    if chart:
        draw(ratios, chart)


def draw(ratios: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure

    names = sorted(ratios, key=ratios.__getitem__, reverse=True)
    figure = Figure((7.5, 3.2), layout="constrained")
    ax = figure.add_subplot()
    colours = ["#0072B2" if name.startswith("jqpso") else "#aaaaaa" for name in names]
    ax.bar_label(ax.barh(names, [ratios[name] for name in names], color=colours), fmt="%.1f×", padding=3)
    ax.set(xlabel="time relative to jqpso's QPSO; shorter is faster", xmargin=0.1)
    ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle("64 runs of 40 particles on 30-D Rastrigin, float64", size=11)
    figure.savefig(path, dpi=130)


def variants(rounds: int) -> None:
    """The variants of the five papers."""
    names = ["qpso", "cx_qpso", "li_qpso", "q_qpso", "qpso_adaptive_mutation_gbest", "qpso_adaptive_mutation_mbest"]
    names += ["qpso_dc", "qpso_mutation_gbest", "qpso_mutation_mbest", "rqpso", "rrqpso", "srqpso"]
    show("algorithm", race({f"`{name}`": ours("rastrigin", Sizes(), name) for name in names}, rounds))
    rules = {f"`{rule}`": ours("rastrigin", Sizes(), jqpso.qpso(boundary=rule)) for rule in ("clip", "redraw")}
    show("boundary", race(rules, 3 * rounds))


def other_sizes(rounds: int) -> None:
    changes = [{"runs": runs} for runs in (60, 1, 4096)] + [{"dim": dim} for dim in (2, 1000)]
    changes += [{"swarm_size": size} for size in (20, 2000)]
    cases = {}
    for change in changes:
        sizes = Sizes(**{"runs": 60} | change)
        work = sizes.runs * sizes.swarm_size * sizes.dim
        cases[", ".join(f"{key} = {value:,}" for key, value in change.items())] = sizes._replace(
            iterations=int(np.clip(7e7 // work, 50, 10_000))
        )
    contestants = {name: ours("rastrigin", sizes) for name, sizes in cases.items()}
    cases["float32"] = Sizes(60)
    timings = race(contestants | {"float32": ours("rastrigin", Sizes(60), dtype="float32")}, rounds)
    print("\n| size | ns per coordinate | compilation, s |\n|:--|--:|--:|")
    for name, (first, seconds, _) in timings.items():
        sizes, median = cases[name], np.median(seconds)
        coordinates = sizes.runs * sizes.swarm_size * sizes.dim * (sizes.iterations + 1)
        print(f"| {name} | {median / coordinates * 1e9:.1f} | {max(first - median, 0):.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help="peers (the default), variants or sizes")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--chart", type=Path, help="draw the peers' times into this file")
    arguments = parser.parse_args()
    os.environ["JQPSO_CACHE"] = "off"
    sections = {
        "peers": lambda n: against_peers(n, arguments.chart),
        "variants": variants,
        "sizes": other_sizes,
    }
    for section in set(arguments.sections) - sections.keys():
        parser.error(f"unknown section {section!r}")
    for section in arguments.sections or ["peers"]:
        sections[section](arguments.rounds)
