import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqpso
from jqpso import parts
from jqpso._engine import cache, kernels

from helpers import bowl, forget_kernels, python


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JQPSO_CACHE", str(tmp_path))
    return tmp_path / "jqpso"


@pytest.fixture
def solve(monkeypatch):
    """Minimise as a new process would, and return the result's bits and the kernels that were compiled."""

    def solve(fun=bowl, **options):
        made, compile_ = [], kernels._compile
        with monkeypatch.context() as patch:
            forget_kernels(patch)
            patch.setattr(kernels, "_compile", lambda *args: made.append(1) or compile_(*args))
            result = jqpso.minimize(fun, [(-2, 3)] * 2, **{"algorithm": "qpso", "iterations": 9} | options)
        return result.x.tobytes(), len(made)

    return solve


@pytest.mark.slow
def test_two_processes_share_a_private_cache_and_a_third_compiles_no_kernel(folder):
    code = """
import jax, jax.numpy as jnp, jqpso
names = []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **about: names.append((event, about)))
result = jqpso.minimize(lambda x: jnp.sum(jnp.cos(x) + x * x), [(-2, 3)] * 2, algorithm='qpso', iterations=9)
print(result.x.tobytes().hex())
print(any("backend_compile" in event and "advance" in str(about) for event, about in names))
"""
    both = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) for _ in range(2)]
    (bits, compiled), (same, compiled_too) = (process.communicate()[0].split() for process in both)
    assert "True" in (compiled, compiled_too)
    third = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (same, third.stdout.split(), third.stderr) == (bits, [bits, "False"], "")
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


def test_the_key_covers_the_program_the_flags_and_the_installation(folder, solve, monkeypatch):
    bits, _ = solve()
    assert solve() == (bits, 0)
    assert solve(lambda x: bowl(x) + x[0])[1] == 2
    with jax.default_matmul_precision("highest"):
        assert solve() == (bits, 2)
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " --xla_cpu_enable_fast_math=false")
    assert solve() == (bits, 2)
    monkeypatch.setattr(cache, "_installation", lambda: ("another processor",))
    assert solve() == (bits, 2)


def test_a_users_part_is_known_by_its_program_and_not_by_its_name(folder, solve):
    def algorithm(factor):
        class Scaled(parts.Jump):
            def jump(self, usual, block, guide, state, random):
                return factor * usual

        return jqpso.qpso(parts=[Scaled()])

    (bits, _), again, (other, made) = (solve(algorithm=algorithm(factor)) for factor in (0.5, 0.5, 0.25))
    assert (again, other == bits, made) == ((bits, 0), False, 1)


def test_a_kernel_that_calls_python_is_not_kept(folder, solve):
    with pytest.warns(UserWarning, match="called from Python"):
        solve(constraints=lambda x: float(x[0]))
    assert not list(folder.glob("*"))


def test_damage_costs_only_time(folder, solve):
    bits, _ = solve()
    first, second = folder.iterdir()
    first.write_bytes(first.read_bytes()[:-9])
    second.write_bytes(bytes(99))
    assert (solve(), solve()) == ((bits, 2), (bits, 0))


def test_a_folder_that_is_shared_unwritable_or_turned_off_is_not_used(folder, solve, monkeypatch):
    bits, _ = solve()
    for mode in (0o770, 0o707):
        folder.chmod(mode)
        assert solve() == (bits, 2)
    folder.chmod(0o700)
    next(folder.glob("advance*")).chmod(0o660)
    assert solve() == (bits, 1)
    for setting in ("off", os.devnull):
        monkeypatch.setenv("JQPSO_CACHE", setting)
        assert cache.folder() is None


def test_the_least_used_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    first, second, third = (cache.entry("kernel", program, jax.devices()[0]) for program in "abc")
    (folder / "notes.kernel").write_bytes(bytes(9999))
    for age, path in enumerate((first, second)):
        cache.store(path, np.zeros(100))
        os.utime(path, (age, age))
    assert jnp.shape(cache.load(first)) == (100,)
    cache.store(third, np.zeros(100))
    assert set(folder.iterdir()) == {first, third, folder / "notes.kernel"}


def test_an_entry_that_another_process_removes_does_not_stop_the_eviction(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1500)
    old, gone, new = (cache.entry("kernel", program, jax.devices()[0]) for program in "abc")
    cache.store(old, np.zeros(100))
    os.utime(old, (0, 0))
    gone.symlink_to("nowhere")  # it is listed, but then not found
    cache.store(new, np.zeros(100))
    assert (old.exists(), new.exists()) == (False, True)


HOSTED = """
import jqpso
from jqpso._core.numerics import random
from jqpso._engine.kernels import Request
traces, trace = [], Request.trace
{change}
sys.setprofile(lambda frame, event, _: event == "call" and frame.f_code is trace.__code__ and traces.append(1))
print(jqpso.minimize(jqpso.host(lambda x: x @ x), [(-2, 3)], algorithm="qpso", iterations=2).fun, bool(traces))
"""


@pytest.mark.slow
def test_the_host_loop_is_found_without_a_trace_unless_jqpsos_code_differs(tmp_path):
    def run(change=""):
        return python("import sys" + HOSTED.format(change=change), env={"JQPSO_CACHE": str(tmp_path)}).split()

    patched, clean, again = run("random._KEY_STEP += 1"), run(), run()
    assert patched[0] != clean[0] == again[0]
    assert [patched[1], clean[1], again[1]] == ["True", "True", "False"]


@pytest.mark.slow
def test_it_works_beside_the_cache_of_jax(tmp_path):
    code = "import jqpso; print(jqpso.minimize(jqpso.functions.sphere, [(-2, 3)], algorithm='qpso', iterations=9).fun)"
    jaxs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert len({python(code, env=jaxs | {"JQPSO_CACHE": str(tmp_path / name)}) for name in "abb"}) == 1
