"""Count an iteration's kernel launches and waits for the host on an H100. It needs the `cuda` extra, but no GPU.

    python scripts/launches.py                   # every algorithm
    python scripts/launches.py qpso evosax

XLA compiles `minimize` under `jit` for 1,024 runs of 40 particles on 30-D Rastrigin. Each fusion, copy and library call
in a loop is a launch. A loop whose number of trips XLA does not know waits for the host before each one, and so does a
branch. A branch counts as its dearer side, and a search beside the swarm as three rounds.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import argparse
import re

import jax
import numpy as np
from jax.experimental import topologies

import jqpso
from jqpso._algorithms.registry import BUILDERS
from jqpso._engine.schedule import ITERATIONS_A_WAIT

RUNS, SWARM_SIZE, DIM, ITERATIONS = 1024, 40, 30, 1000
H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  device_memory_size: 84929347584  l2_cache_size: 52428800  memory_bandwidth: 3352320000000
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 9 }
dnn_version_info { major: 9 minor: 7 }
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "add-dependency"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%?[\w.-]+ = .*?\s([a-z][\w-]*)\((?:%|\)|[\w.-]+[,)]|/\*)")


def compile_for_h100(fun) -> str:
    """Return the optimised program of `fun(key)`."""
    device = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices[0]
    seed = jax.ShapeDtypeStruct((), np.uint32, sharding=jax.sharding.make_single_device_sharding(device))
    return jax.jit(lambda seed: fun(jax.random.key(seed))).lower(seed).compile().as_text()


def count(text: str, unknown_trips: int) -> np.ndarray:
    """Return the launches and the waits for one trip of the program's longest loop, and of all that it holds.

    Args:
        unknown_trips: The trips of an inner loop that XLA cannot count.
    """
    bodies = {
        found[1]: found[2].splitlines()
        for found in re.finditer(r"(?ms)^(?:ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", text)
    }

    def one_trip(line: str) -> np.ndarray:
        body, condition = (re.search(rf"{part}=%?([\w.-]+)", line)[1] for part in ("body", "condition"))
        return cost(body) + (0 if trips(line) else cost(condition) + np.array([0, 1]))

    def cost(name: str) -> np.ndarray:
        total = np.zeros(2)
        for line in bodies[name]:
            operation = _INSTRUCTION.match(line)[1] if " constant(" not in line else "constant"
            called = re.findall(r"%([\w.-]+)", "".join(re.findall(r"(?:to_apply|_computations?)=(\{.*?\}|\S+)", line)))
            if operation == "while":
                total += (trips(line) or unknown_trips) * one_trip(line)
            elif operation == "conditional":
                total += max(map(cost, called), key=tuple) + np.array([0, 1])
            elif operation == "call":
                total += cost(called[0])
            elif operation not in _FREE and not operation.endswith("-done"):
                total[0] += 1
        return total

    entry = re.search(r"(?m)^ENTRY %?([\w.-]+)", text)[1]
    loops = [line for line in bodies[entry] if " while(" in line]
    return max((one_trip(line) for line in loops), key=tuple)


def trips(line: str) -> int | None:
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return found and int(found[1])


def ours(algorithm: jqpso.Algorithm) -> np.ndarray:
    """Return an algorithm's launches and waits in an iteration. It may be one of your own."""

    def solve(key):
        options = {"swarm_size": SWARM_SIZE, "iterations": ITERATIONS, "runs": RUNS, "polish": False}
        return jqpso.minimize(
            jqpso.functions.rastrigin, [(-5.12, 5.12)] * DIM, algorithm=algorithm, seed=key, **options
        ).fun

    blocks = 1 if algorithm.order == "synchronous" else -(-SWARM_SIZE // algorithm.block_size(SWARM_SIZE))
    return count(compile_for_h100(solve), 3 if algorithm.has_searches else blocks) / ITERATIONS_A_WAIT


def both_orders(name: str) -> list[np.ndarray | None]:
    """Some algorithms are synchronous by nature."""
    if name in ("evosax", "random_search", "lshade", "cma_es", "hybrid_qpso"):
        options = {"lshade": {"order": "synchronous"}}.get(name, {})
        return [None, evosax() if name == "evosax" else ours(getattr(jqpso, name)(**options))]
    return [ours(getattr(jqpso, name)(order=order)) for order in ("sequential", "synchronous")]


def evosax() -> np.ndarray:
    import peers

    run = peers.evosax_run("rastrigin", peers.Sizes(RUNS, SWARM_SIZE, DIM, ITERATIONS))
    return count(compile_for_h100(lambda key: jax.vmap(run)(jax.random.split(key, RUNS))), 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("algorithms", nargs="*", default=sorted(BUILDERS))
    jax.config.update("jax_enable_x64", True)
    print("| algorithm | sequential: launches | waits | synchronous: launches | waits |\n|:--|--:|--:|--:|--:|")
    for name in parser.parse_args().algorithms:
        cells = [" | " if pair is None else f"{pair[0]:.0f} | {pair[1]:.2g}" for pair in both_orders(name)]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
