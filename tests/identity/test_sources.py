"""What cannot be traced is known by the code that it reaches and the values that it reads."""

import functools
import importlib
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate

import jqpso
from jqpso._identity import Identity, digest_of, holds_users_code

HEAD = "import collections, dataclasses, functools, jax, numpy as np, pandas as pd, settings\n"
SETTINGS = "A = 1\ndef helper(x): return x + 1\n"
# Each reads a 1 that an edit turns into a 2: in its own file, or else in `settings`.
WAYS = {
    "an imported number": "from settings import A\ndef f(x): return x + A",
    "a module's attribute": "def f(x): return x + settings.A",
    "an attribute by its name": "def f(x, name='a'): return x + getattr(settings, name.upper())",
    "an imported helper": "def f(x): return settings.helper(x)",
    "an import inside": "del settings\ndef f(x):\n    from settings import A\n    return x + A",
    "a module imported inside": "del settings\ndef f(x):\n    import settings as s\n    return s.helper(x)",
    "a comprehension": "B = 1\ndef f(x): return sum(x + B for _ in 'ab')",
    "a default": "def f(x, *, b=1): return x + b",
    "a closure": "def make(b): return lambda x: x + b\nf = make(1)",
    "a partial": "f = functools.partial(lambda x, b: x + b, b=1)",
    "a cached helper": "@functools.cache\ndef g(): return 1\ndef f(x): return x + g()",
    "a jitted helper": "g = jax.jit(lambda x: x + 1)\ndef f(x): return g(x)",
    "a vectorised helper": "g = np.vectorize(lambda x: x + 1)\ndef f(x): return g(x)",
    "a table of helpers": "G = [{'g': lambda x: x + 1}]\ndef f(x): return G[0]['g'](x)",
    "a field": "@dataclasses.dataclass\nclass C:\n    b: int\n    def __call__(s, x): return x + s.b\nf = C(1)",
    "a slot": "class C:\n    __slots__ = 'b',\n    def g(s, x): return x + s.b\nc = C(); c.b = 1; f = c.g",
    "a base's property": "class B:\n    b = property(lambda s: 1)\nclass C(B): pass\ndef f(x): return x + C().b",
    "a static method": "class C:\n    @staticmethod\n    def g(x): return x + 1\ndef f(x): return C.g(x)",
    "a named tuple": "T = collections.namedtuple('T', 'b')(1)\ndef f(x): return x + T.b",
    "an element": "Y = np.zeros(9999); Y[777] = 1\ndef f(x): return x + Y.sum()",
    "a data frame": "Y = pd.DataFrame({'y': [1, 0]})\ndef f(x): return x + Y.y.sum()",
    "a set": "Y = {1, 'y'}\ndef f(x): return x + len(Y)",
}


@pytest.fixture
def identity(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def of(text, settings=SETTINGS):
        for name, source in (("settings", settings), ("model", HEAD + text)):
            (tmp_path / f"{name}.py").write_text(source)
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return Identity.of({"fun": importlib.import_module("model").f})

    yield of
    for name in ("settings", "model"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("text", WAYS.values(), ids=WAYS)
def test_an_edit_is_seen_and_a_comment_is_not(identity, text):
    before, commented = identity(text), identity(f"# a note\n\n{text}  # another", f"'''Docs.'''\n{SETTINGS}")
    edited = identity(text.replace("1", "2"), SETTINGS if "1" in text else SETTINGS.replace("1", "2"))
    assert before.changes(edited) and not before.changes(commented) + before.doubts(commented)


def test_an_edit_elsewhere_in_a_file_leaves_a_doubt(identity):
    text = WAYS["a default"]
    assert identity(text).doubts(identity(text + "\nprint")) == ["the module model"]


def test_a_file_that_was_edited_after_its_import_does_not_speak_for_the_old_code(identity, tmp_path):
    identity("def f(x): return x + 1")
    (tmp_path / "model.py").write_text(HEAD + "def f(x): return x + 2")
    running = Identity.of({"fun": sys.modules["model"].f})
    assert running.changes(identity("def f(x): return x + 2")) == ["the code of model.f"]


def test_what_a_function_changes_itself_is_its_state_but_the_setting_beside_it_is_not():
    box, rng = {"calls": 0, "offset": 1}, np.random.default_rng(0)

    def fun(x):
        box["calls"] += 1
        return x + box["offset"] + rng.random()

    stored = Identity.of({"fun": fun})
    fun(0)
    stored.note_state({"fun": fun})
    fun(0)
    assert stored.changes(Identity.of({"fun": fun})) == []
    box["offset"] = 2
    assert [name.rpartition(" ")[2] for name in stored.changes(Identity.of({"fun": fun}))] == ["box.offset"]


def test_objects_of_libraries_count_by_their_data_and_resources_by_their_type():
    def spline(top):
        return scipy.interpolate.CubicSpline([0, 1, 2], [0, top, 0])

    for make in (spline, lambda n: pd.Series([0], [n]), lambda n: np.ma.masked_equal([1, 2], n), np.random.default_rng):
        assert digest_of(make(1)) == digest_of(make(1)) != digest_of(make(2))
    assert digest_of(threading.Lock()) == digest_of(threading.Lock())
    assert digest_of(jqpso.host(abs, workers=2)) == digest_of(jqpso.host(abs))


def test_cycles_and_long_chains_end():
    (cycle := []).append(cycle)
    chain = functools.reduce(lambda rest, i: [i, rest], range(5000), None)
    assert digest_of(cycle) != digest_of(chain)


def test_a_class_that_was_made_by_exec_is_not_taken_for_pythons_own():
    exec("class Mine: pass", namespace := {})
    assert holds_users_code(namespace["Mine"])
    assert not holds_users_code((jqpso.parts.RandomWeights, dict, "text"))
