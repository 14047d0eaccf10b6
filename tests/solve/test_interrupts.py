"""Ctrl-C while XLA compiles, and a fork: neither may look like a hang."""

import os
import signal
import subprocess
import sys

import pytest

from helpers import COMMAND, python

# The compilation never ends, so the process ends only if it does not wait for that.
ENDLESS = """
import threading, jax, jax.numpy as jnp
def never(*_, **__):
    print("compiling", flush=True)
    threading.Event().wait()
def f(x): return jnp.sum(x**2)
from jqpso._engine import kernels
kernels._compile = never
"""
SPEC = '[[grid]]\nalgorithm = "qpso"\nfunction = "endless:f"\nlower = 0\nupper = 1\ndim = [2, 3]\n'
MINIMIZE = "import endless, jqpso; jqpso.minimize(endless.f, [(0, 1)], algorithm='qpso', runs=64)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "answer"),
    [([sys.executable, "-c", MINIMIZE], "KeyboardInterrupt"), ([*COMMAND, "run", "spec.toml"], "Interrupted.")],
    ids=["minimize", "run"],
)
def test_ctrl_c_does_not_wait_for_a_compilation(tmp_path, command, answer):
    (tmp_path / "endless.py").write_text(ENDLESS)
    (tmp_path / "spec.toml").write_text(SPEC)
    options = {"cwd": tmp_path, "env": os.environ | {"JQPSO_CACHE": "off"}, "text": True}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as process:
        try:
            assert "compiling" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert answer in process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode in (130, -signal.SIGINT)


FORK = """
import multiprocessing, jax.numpy as jnp
def fit(_):
    import jqpso
    return jqpso.minimize(jqpso.functions.sphere, [(-2, 2)], algorithm="qpso", iterations=1).nfev
%s
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        print(pool.map_async(fit, [0]).get(120))
    except RuntimeError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
@pytest.mark.parametrize(
    ("before", "answer"), [("import jqpso", "[80]"), ("import jqpso; jnp.ones(3)", "spawn"), ("jnp.ones(3)", "spawn")]
)
def test_a_forked_process_works_or_names_spawn(before, answer):
    assert answer in python(FORK % before)
