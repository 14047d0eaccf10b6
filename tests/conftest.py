import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# JAX would otherwise reserve three quarters of a GPU's memory in each of the tests' processes.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Tracing makes many short-lived objects, and JAX's caches make a large heap. Python would collect far too often.
gc.set_threshold(50_000)

settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session", autouse=True)
def shared_cache_folder(tmp_path_factory):
    """Give all of pytest's processes one compilation cache, outside the user's home.

    `JQPSO_TEST_CACHE` names a folder for it, which several runs of pytest can then share.
    """
    base = tmp_path_factory.getbasetemp()
    folder = os.environ.get("JQPSO_TEST_CACHE") or (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", os.path.join(folder, "cache"))
        patch.delenv("JQPSO_CACHE", raising=False)
        yield


@pytest.fixture
def compilations(monkeypatch, tmp_path_factory):
    """A list that gains an item whenever XLA compiles something. The cache on disk starts empty."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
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


# The longest cases of tests whose other cases `.ci/run` does run.
EXHAUSTIVE = (
    "test_the_contract[hybrid_qpso]",
    "test_the_contract[eigen_qpso]",
    "test_the_contract[cx_qpso]",
    "test_the_contract[lshade]",
    "test_the_contract[cma_es]",
    "test_a_fit_does_not_stop_where_a_parameter_has_no_effect[a peak]",
    "test_equal_methods_are_seldom_called_different[tuning]",
    "test_a_ball_in_every_form[untraceable equality]",
    "test_a_run_has_the_same_bits_in_a_stack_of_tiles_that_share_their_draws[hybrid_qpso]",
    "test_a_run_has_the_same_bits_in_a_stack_of_tiles_that_share_their_draws[eigen_qpso]",
    "test_a_run_has_the_same_bits_in_a_stack_of_tiles_that_share_their_draws[cx_qpso]",
    "test_a_run_has_the_same_bits_in_a_stack_of_tiles_that_share_their_draws[cma_es]",
    "test_a_run_has_the_same_bits_in_a_stack_of_tiles_that_share_their_draws[nsga2]",
    "test_a_run_has_the_same_bits_in_a_stack_of_tiles_that_share_their_draws[bits]",
    "test_a_run_has_the_same_bits_beside_other_functions[the papers']",
    "test_a_run_has_the_same_bits_beside_other_functions[moved]",
    "test_a_change_is_never_missed[sweep callback]",
    "test_they_work_in_a_python_loop_until_the_budget_is_spent[default]",
    "test_known_points_are_neither_evaluated_nor_counted[8-None]",
    "test_the_variants_keep_the_contract[names1-options1]",
    "test_the_variants_keep_the_contract[names2-options2]",
    "test_the_variants_keep_the_contract[names3-options3]",
    "test_a_pages_examples_run_and_their_assertions_hold[tutorial.md]",
    "test_a_pages_examples_run_and_their_assertions_hold[migrating.md]",
    "test_a_pages_examples_run_and_their_assertions_hold[constraints.md]",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in EXHAUSTIVE:
            item.add_marker(pytest.mark.exhaustive)
