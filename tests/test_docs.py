"""Runs every example in the docs and the docstrings."""

import doctest
import importlib
import pkgutil
import re
import tomllib

import pytest

import jqpso
from jqpso._sweep.spec.expand import read_spec

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jqpso.__path__, "jqpso.") if "__main__" not in module.name]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_a_pages_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {"__name__": __name__})


def test_the_specs_in_the_docs_are_valid(tmp_path):
    (text,), (study,) = (blocks(ROOT / "docs" / page, "toml") for page in ("sweeps.md", "study.md"))
    (tmp_path / "spec.toml").write_text(text)
    assert len(read_spec(tmp_path / "spec.toml").cells) == (1 + 2) * 2 * 2 * 2 * 5
    assert tomllib.loads(study).items() <= tomllib.loads((ROOT / "experiments" / "my_study.toml").read_text()).items()


def test_each_public_name_is_in_the_manual():
    manual = set(re.findall(r"\w+", "".join(page.read_text(encoding="utf-8") for page in PAGES)))
    assert {name for module in (jqpso, jqpso.functions, jqpso.parts) for name in module.__all__} - manual == set()


def test_a_new_variant_takes_under_forty_lines():
    variants = blocks(ROOT / "docs" / "variants.md", "python")
    assert len(variants) == 7
    assert all(len(list(filter(None, variant.splitlines()))) < 40 and "jqpso._" not in variant for variant in variants)


def test_the_docstrings_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


def test_links_between_pages_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > 10
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_ci_calls_the_readmes_test_command():
    (command,) = (line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines() if "pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()
