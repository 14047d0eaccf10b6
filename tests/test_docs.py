"""Runs every example in the docs, the docstrings and the notebook, and checks that the reference is complete."""

import doctest
import importlib
import inspect
import pkgutil
import re
import tomllib

import nbclient
import nbformat
import pytest

import jqpso
from jqpso._sweep.spec.expand import read_spec

from helpers import ROOT, slow_except

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(jqpso.__path__, "jqpso.") if "__main__" not in module.name]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jqpso, jqpso.functions, jqpso.parts)
    for name in module.__all__
}
WITH_AN_EXAMPLE = {
    *("minimize", "host", "AskTell", "Log", "Choice", "scipy_method", "qpso", "hybrid_qpso", "parts.Jump"),
    *("sweep", "load", "report", "tune", "Problem", "Box", "step", "run", "functions.bbob", "functions.shifted"),
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    slow_except({page.name: page for page in PAGES if blocks(page, "python")}, "README.md", longest=["examples.md"]),
)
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


def test_the_reference_has_an_entry_for_each_public_name_and_no_other():
    entries = []
    for page in (ROOT / "docs" / "reference").glob("*.rst"):
        (module,) = re.findall(r"(?m)^\.\. currentmodule:: (\S+)", text := page.read_text(encoding="utf-8"))
        entries += [f"{module}.{name}" for name in re.findall(r"(?m)^\.\. auto(?:function|class|data):: (\w+)", text)]
        entries += re.findall(r"(?m)^\.\. automodule:: (jqpso\.\w+)", text)
    assert sorted(entries) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_a_docstring_of_its_own(name):
    if isinstance(value := PUBLIC[name], jqpso.functions.Function):
        value = value.formula
    text = vars(value)["__doc__"] if inspect.isclass(value) else value.__doc__
    assert text.strip()
    assert not text.startswith(f"{value.__name__}(")  # which is what a dataclass without one is given
    assert ">>> " in text or name.removeprefix("jqpso.") not in WITH_AN_EXAMPLE


def test_a_new_variant_takes_under_forty_lines():
    variants = blocks(ROOT / "docs" / "variants.md", "python")
    assert len(variants) == 11
    assert all(len(list(filter(None, variant.splitlines()))) < 40 and "jqpso._" not in variant for variant in variants)


@pytest.mark.slow
def test_the_docstrings_examples_run_as_a_reader_would_copy_them():
    results = [doctest.testmod(importlib.import_module(name), globs={"__name__": __name__}) for name in MODULES]
    assert sum(result.attempted for result in results) > 60
    assert not any(result.failed for result in results)


@pytest.mark.slow
def test_the_notebook_runs_as_it_is_and_shows_the_report(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "jqpso.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)  # which would go stale
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr" and "Warning" in output.text] == []
    (page,) = (html for output in outputs if "<iframe" in (html := output.get("data", {}).get("text/html", "")))
    assert "Ours, pull=0.5, alpha_end=0.1" in page
    assert (tmp_path / "results" / "heat_map.pdf").stat().st_size > 1000


def test_the_readmes_links_lead_to_files():
    """The site's build checks the links of the other pages, but leaves out the README's table of them."""
    links = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert [link for link in links if not (ROOT / link).exists()] == []
    assert {f"docs/{page.name}" for page in PAGES[1:]} - set(links) == {"docs/index.md", "docs/contributing.md"}


def test_ci_calls_the_readmes_test_command():
    (command,) = (line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines() if "pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()
