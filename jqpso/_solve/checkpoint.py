"""States on disk: a NumPy `.npz` archive of plain arrays, with a JSON header that says how they nest."""

import hashlib
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._core.node import Node
from jqpso._core.random import GENERATOR
from jqpso._core.state import State
from jqpso._files import write_atomically
from jqpso._solve.monitor import Progress

FORMAT = 1
_NODES: dict[str, Any] = {"State": State, "Progress": Progress}

PathLike = str | os.PathLike[str]


def write(path: PathLike, kind: str, tree: Any, **facts: Any) -> None:
    """Store a tree of arrays, tuples, dicts and states."""
    arrays: dict[str, Any] = {}

    def encode(node: Any, name: str) -> Any:
        if node is None:
            return None
        if isinstance(node, State | Progress):
            return {type(node).__name__: encode(vars(node), name)["dict"]}
        if isinstance(node, dict):
            return {"dict": {key: encode(value, f"{name}.{key}") for key, value in node.items()}}
        if type(node) in (tuple, list):
            return {"tuple": [encode(value, f"{name}.{i}") for i, value in enumerate(node)]}
        if not isinstance(node, jax.Array | np.ndarray | np.generic):
            raise TypeError(f"Only arrays, in dicts and tuples, can be saved; {name} is a {type(node).__name__}.")
        arrays[name] = np.asarray(node)
        return name

    header = {"format": FORMAT, "kind": kind, "generator": GENERATOR, "tree": encode(tree, kind), **facts}
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)
    write_atomically(Path(path), buffer.getvalue())


def read(path: PathLike, kind: str) -> tuple[Any, dict[str, Any]]:
    """Return a stored tree, with NumPy arrays for leaves, and its header."""
    content = io.BytesIO(Path(path).read_bytes())
    try:
        with np.load(content, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        version, found = int(header["format"]), header["kind"]
    except (ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or is not a jqpso checkpoint.") from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jqpso reads up to {FORMAT}: upgrade jqpso.")
    if found != kind:
        raise ValueError(f"{path} holds a checkpoint of the kind {found!r}, not {kind!r}.")

    def decode(node: Any) -> Any:
        if node is None or isinstance(node, str):
            return node and arrays[node]
        ((tag, content),) = node.items()
        if tag == "tuple":
            return tuple(map(decode, content))
        fields = {key: decode(value) for key, value in content.items()}
        return fields if tag == "dict" else _NODES[tag](**fields)

    return decode(header["tree"]), header


def digest(*trees: Any) -> str:
    """Sum up the numbers and the options of algorithms, boxes and the like."""
    sha = hashlib.sha256()

    def add(node: Any) -> None:
        if isinstance(node, Node):
            sha.update(type(node).__name__.encode())
            node = [value for _, value in sorted(vars(node).items()) if value is not None]
        if isinstance(node, tuple | list):
            for item in node:
                add(item)
        elif isinstance(node, str):
            sha.update(node.encode())
        elif isinstance(node, jax.Array | np.ndarray | np.generic | int | float):
            sha.update(np.asarray(node).astype(complex).tobytes())

    add(trees)
    return sha.hexdigest()


def save_state(path: PathLike, state: State) -> None:
    """Write a state from `init`, `step` or `run` to a file, atomically. A vmapped batch of states serves too."""
    if not isinstance(state, State):
        raise TypeError(f"save_state(path, state) takes a jqpso.State, not {type(state).__name__}.")
    write(path, "state", state)


def load_state(path: PathLike) -> State:
    """Read a state. Steps from it give the same bits as steps from the one that was saved."""
    state, _ = read(path, "state")
    if jax.dtypes.canonicalize_dtype(state.best_x.dtype) != state.best_x.dtype:
        raise ValueError(
            f"{path} holds a float64 state, which JAX would round: call jax.config.update('jax_enable_x64', True)."
        )
    return jax.tree.map(jnp.asarray, state)
