import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# JAX would otherwise reserve three quarters of a GPU's memory in each of the tests' processes.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    """Keep the compilation cache out of the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JQPSO_CACHE", raising=False)
        yield


@pytest.fixture
def compilations():
    """A list that gains an item whenever XLA compiles something."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def without_report(monkeypatch):
    """Spare sweeps the drawing of their figures."""
    monkeypatch.setattr("jqpso._report.page.sections_of", lambda *_, **__: [])
