"""Against real schedulers and worker processes, on the loopback interface only."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import types

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

import jqpso
from jqpso._sweep import worker
from jqpso._sweep.store import writer

from helpers import COMMAND, ROOT, cli, spec

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
SPEC = """runs = 320
[[grid]]
problem = [
    { algorithm = "my_variant:my_variant", function = "rastrigin" },
    { algorithm = "qpso", function = "private_model:loss" },
]
lower = -5
upper = 5
dim = 5
iterations = 200
args.centre = [0.5, 1.5]
"""
WORKER = """
import asyncio, sys, distributed
async def main():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    async with distributed.Worker(sys.argv[1], nthreads=1, **local) as worker:
        await worker.finished()
asyncio.run(main())
"""


@pytest.fixture
def cluster(tmp_path):
    """A client and its workers, which run in a folder of their own and cannot import the user's modules."""
    (tmp_path / "elsewhere").mkdir()
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as scheduler,
        Client(scheduler) as client,
        contextlib.ExitStack() as stack,
    ):
        command, workers = [sys.executable, "-c", WORKER, scheduler.scheduler_address], []
        for _ in range(2):
            workers.append(
                stack.enter_context(subprocess.Popen(command, cwd=tmp_path / "elsewhere", stderr=subprocess.DEVNULL))
            )
            stack.callback(workers[-1].kill)
        client.wait_for_workers(2, timeout=120)
        yield client, workers


@pytest.mark.slow
def test_the_bits_equal_a_local_runs_even_if_a_worker_is_killed(tmp_path, cluster, monkeypatch, without_report):
    client, workers = cluster
    (tmp_path / "spec.toml").write_text(SPEC)
    shutil.copy(ROOT / "experiments" / "my_variant.py", tmp_path)
    (tmp_path / "private_helper.py").write_text("def square(x):\n    return x * x\n")
    (tmp_path / "private_model.py").write_text(
        "import private_helper\ndef loss(x, centre):\n    return private_helper.square(x - centre).sum()\n"
    )
    local = jqpso.sweep(tmp_path / "spec.toml", device="cpu")

    done = cli(
        "run", "spec.toml", "--out", "out", "--device", "cpu", "--scheduler", client.scheduler.address, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert_frame_equal(jqpso.load(tmp_path / "out"), local, check_exact=True)
    kept = client.run(
        lambda: len({made.result().loaded for made in sys.modules["jqpso._engine.compiler"]._memory.entries.values()})
    )
    assert all(0 < count <= 4 for count in kept.values())  # two kernels for each of two shapes, for 30 tiles

    add = writer.Writer.add
    monkeypatch.setattr(writer.Writer, "add", lambda self, rows: (workers[0].kill(), add(self, rows)))
    assert_frame_equal(jqpso.sweep(tmp_path / "spec.toml", client=client, device="cpu"), local, check_exact=True)
    assert len(client.nthreads()) == 1

    client.run(lambda: os.environ.update(RELEASED_OFFSET="0"))
    remote = spec(runs=1, function=jqpso.host(lambda x: x @ x + float(os.environ["RELEASED_OFFSET"])), lower=0, upper=1)
    assert jqpso.sweep(remote, tmp_path / "remote", client=client).equals(
        jqpso.sweep(remote, tmp_path / "remote", client=client)
    )
    client.run(lambda: os.environ.update(RELEASED_OFFSET="1"))
    with pytest.raises(ValueError, match="has changed: at "):
        jqpso.sweep(remote, tmp_path / "remote", client=client)

    client.run(lambda: setattr(sys.modules["jqpso"], "__version__", "0.0.1"))
    with pytest.raises(ValueError, match=r"has jqpso version 0\.0\.1"):
        jqpso.sweep(spec(), client=client)


def test_a_worker_with_other_vector_instructions_or_another_python_is_refused(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    usual = worker.Machine.here("cpu")
    monkeypatch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    worker.Machine.here("cpu").check("one", usual)
    for patch, message in (
        (lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2"), "worker one differs.*SSE4_2"),
        (lambda: monkeypatch.setattr(np, "show_config", lambda mode: {"SIMD Extensions": {"found": ["SVE9"]}}), "SVE9"),
        (
            lambda: monkeypatch.setattr(worker, "sys", types.SimpleNamespace(version_info=(3, 99))),
            "Python version 3.99",
        ),
    ):
        patch()
        with pytest.raises(ValueError, match=message):
            worker.Machine.here("cpu").check("one", usual)


@pytest.mark.slow
def test_without_a_worker_it_waits_and_says_so_until_ctrl_c(tmp_path):
    with LocalCluster(n_workers=0, **LOOPBACK) as scheduler:
        command = [*COMMAND, "run", "quickstart", "--scheduler", scheduler.scheduler_address]
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
            assert "Waiting for a worker" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130


@pytest.mark.slow
def test_an_adaptive_cluster_grows_and_a_tile_that_kills_its_workers_fails_alone(tmp_path, without_report):
    class Data:
        """Notes each process in which it is unpickled."""

        def __init__(self):
            self.centre = np.full(3, 0.5)

        def __setstate__(self, state):
            vars(self).update(state)
            with (tmp_path / "arrivals").open("a") as file:
                print(os.getpid(), file=file)

    def loss(x, k, data=Data()):  # noqa: B008
        if k == 2:
            os._exit(1)
        return 1 / (k != 3) * float(((x - data.centre) ** 2).sum())

    def content(*ks):
        return spec(runs=20, function=jqpso.host(loss), lower=0, upper=1, iterations=2, args={"k": ks})

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as scheduler,
        Client(scheduler) as client,
    ):
        scheduler.adapt(minimum=0, maximum=1, interval="100ms", wait_count=600)
        with pytest.raises(Exception, match="2 of the sweep's cells failed") as raised:
            jqpso.sweep(content(1, 2, 3, 4, 5, 6), tmp_path / "out", client=client)
        assert not any(name.startswith("jqpso") for name in scheduler.scheduler.worker_plugins)
    notes = "".join(raised.value.__notes__)
    assert all(text in notes for text in ("args.k=2 failed: it kills the workers", "args.k=3 failed", "in loss"))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert len(arrivals) == len(set(arrivals)) > 1
    assert_frame_equal(jqpso.load(tmp_path / "out"), jqpso.sweep(content(1, 4, 5, 6)), check_exact=True)
