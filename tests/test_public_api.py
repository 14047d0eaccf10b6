"""What is public stays so. `python tests/test_public_api.py` rewrites the list, to which lines may only be added."""

import dataclasses
import inspect
import re
from pathlib import Path

import typer.main

import jqpso
from jqpso._cli.main import app
from jqpso._sweep.spec.axes import TOGETHER, Range
from jqpso._sweep.spec.cells import SETTINGS
from jqpso._sweep.spec.expand import Header

PINNED = Path(__file__).with_name("public_api.txt")
BUILT_FOR_YOU = ("Algorithm", "Result", "State", "Tuned", "Function", "Block", "Guide", "Random", "Region")
VIOLATIONS = ("violation", "personal_best_violation", "position_violation")  # which two classes inherit
# Attributes that only the package itself uses.
INTERNAL = {
    "Algorithm": "move parts restart order boundary block_size capacity check has_velocity has has_users_parts"
    " has_converged",
    "Function": "formula optimum_coordinate optimum_per_dim noisy falls_outside moved values",
    "Random": "words coordinates",
    "Region": "of",
    "Restart": "init watch apply",
    "State": "key memory restart hits worst_feasible pending",
    "Block": "worst_feasible",
}


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r"<.*?>", "...", str(inspect.Signature(parameters)))


def describe(path, value):
    if not inspect.isclass(value):
        yield path + (signature(value) if inspect.isfunction(value) else "")
        return
    name = value.__name__
    yield path + ("" if name in BUILT_FOR_YOU else signature(value))
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    is_built_in_part = value.__module__.startswith("jqpso._algorithms")
    for member in sorted(
        {*vars(value), *fields, *(VIOLATIONS if name in ("State", "Block") else ())}
        - set(INTERNAL.get(name, "").split())
        - {"takes_batches"}
    ):
        if not member.startswith("_") and not is_built_in_part:
            yield from describe(f"{path}.{member}", vars(value).get(member))


def surface():
    for module in (jqpso, jqpso.functions, jqpso.parts):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield f"$ jqpso {name} {' '.join(parameter.opts + parameter.secondary_opts)}"
    for kind, keys in (
        ("spec", Header.model_fields),
        ("grid", (*SETTINGS, *TOGETHER, "args")),
        ("range", Range.model_fields),
    ):
        yield from (f"[{kind}] {key}" for key in keys)


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(surface()) == PINNED.read_text().splitlines()


def test_the_package_says_that_it_is_typed():
    assert Path(jqpso.__file__).with_name("py.typed").is_file()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()))
