"""Several devices of one kind, for which CPU devices stand in, and where each kind of work is done."""

import jax
import numpy as np
import pytest

import jqpso
from jqpso._engine import devices, host_loop, tile
from jqpso._problem import checking

from helpers import bowl, python, spec

ON_TWO_DEVICES = """
import jax, numpy as np, jqpso
from jqpso._engine import tile
used, compiled, begin = set(), [], tile.Tile._begin
def watched(self):
    progress = begin(self)
    used.update(device.id for device in progress.status.devices())
    return progress
tile.Tile._begin = watched
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: compiled.extend([fun_name] * event.endswith("backend_compile_duration"))
)
result = jqpso.minimize(jqpso.functions.sphere, [(-1, 2)] * 3, algorithm="qpso", runs=128, progress=True)
print(len(used), sum("advance" in name for name in compiled), result.fun.tobytes().hex())
"""


@pytest.mark.slow
def test_devices_of_one_kind_share_a_compilation_in_memory_and_on_disk(tmp_path):
    def run(count):
        flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={count}", "JAX_PLATFORMS": "cpu"}
        return python(ON_TWO_DEVICES, env=flags | {"JQPSO_CACHE": str(tmp_path)}).split()

    first, again, alone = run(2), run(2), run(1)
    assert (first[:2], again[:2], alone[0]) == (["2", "1"], ["2", "0"], "1")
    assert first[2] == again[2] == alone[2]


def test_large_data_go_to_the_device_once(monkeypatch):
    data, sent, put = np.random.default_rng(0).normal(size=(3, 10_000)), [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda array, *to: sent.append(np.shape(array)) or put(array, *to))
    monkeypatch.setattr(tile.Tile, "chunk", lambda *_: 1)
    result = jqpso.minimize(lambda x: ((x @ data) ** 2).sum(), [(-1, 2)] * 3, algorithm="qpso", iterations=5)
    assert (result.nit, sent.count(data.shape)) == (5, 1)


@pytest.fixture
def asked(monkeypatch):
    """The platforms that the loop for Python's values asks for, on a machine whose CPU stands in for a GPU."""
    names, cpus, start = [], jax.local_devices(backend="cpu"), host_loop.HostLoop.__init__

    def local_devices(name=None):
        names.append(name)
        return cpus

    def started(self, *args, **kwargs):
        found.append(names[-1])
        start(self, *args, **kwargs)

    found = []
    monkeypatch.setattr(devices, "local_devices", local_devices)
    monkeypatch.setattr(host_loop.HostLoop, "__init__", started)
    return found


def test_a_swarm_whose_points_python_evaluates_is_on_the_cpu_unless_the_user_says_otherwise(asked):
    options = {"bounds": [(-1, 2)] * 3, "algorithm": "qpso", "swarm_size": 8, "iterations": 1}
    jqpso.minimize(jqpso.host(bowl), **options)
    jqpso.AskTell(**options)
    jqpso.sweep(spec(function=jqpso.host(bowl), lower=-1, upper=2, iterations=1))
    assert set(asked) == {"cpu"}
    jqpso.AskTell(**options, device="gpu")
    assert asked[-1] == "gpu"


def test_the_checks_of_a_trace_run_on_the_device_that_is_asked_for(monkeypatch):
    seen, claim = [], checking._claim
    monkeypatch.setattr(checking, "_claim", lambda *args: seen.append(jax.config.jax_default_device) or claim(*args))
    jqpso.minimize(bowl, [(-1, 2)] * 3, algorithm="qpso", iterations=1, device="cpu")
    jqpso.sweep(spec(function=bowl, lower=-1, upper=2), device="cpu")
    assert len(seen) >= 2 and set(seen) == {jax.local_devices(backend="cpu")[0]}
