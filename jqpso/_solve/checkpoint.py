"""States on disk: a NumPy `.npz` archive of plain arrays, with a JSON header that says how they nest."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._core.ends import Ends
from jqpso._core.numerics.random import GENERATOR
from jqpso._core.state import State
from jqpso._core.types import PathLike, PyTree
from jqpso._engine.monitor import Progress
from jqpso._files import is_in_the_way, write_atomically

FORMAT = 1
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError, zipfile.BadZipFile)
_OPTIONAL = ("hits", "ends")  # fields that are left out when they are None
_NODES: dict[str, type] = {"State": State, "Progress": Progress, "Ends": Ends}


def write(path: PathLike, kind: str, tree: PyTree, **facts: object) -> None:
    """Store a tree of arrays, tuples, dicts and states, unless a file that is no checkpoint is in the way."""
    if is_in_the_way(target := Path(path).resolve(), _is_checkpoint):
        raise FileExistsError(f"{path} exists and is not a jqpso checkpoint. Move it, or choose another name.")
    arrays: dict[str, np.ndarray] = {}

    def encode(node: PyTree, name: str) -> PyTree:
        if node is None:
            return None
        if isinstance(node, State | Progress | Ends):
            fields = {key: value for key, value in vars(node).items() if value is not None or key not in _OPTIONAL}
            return {type(node).__name__: encode(fields, name)["dict"]}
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
    np.savez(buffer, header=np.array(json.dumps(header)), **cast(Any, arrays))
    write_atomically(target, buffer.getvalue())


def _is_checkpoint(path: Path) -> bool:
    """An empty file counts as one, since that is how `tempfile` reserves a name."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return {"format", "kind", "generator", "tree"} <= json.loads(str(archive["header"])).keys()
    except (*_DAMAGE, AttributeError):
        return not path.stat().st_size


def read(path: PathLike, kind: str) -> tuple[PyTree, dict[str, Any]]:
    """Return a stored tree, with NumPy arrays for leaves, and its header."""
    content = io.BytesIO(Path(path).read_bytes())
    if not content.getvalue():
        raise ValueError(f"{path} is empty: nothing has been saved to it yet.")
    try:
        with np.load(content, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        version, found = int(header["format"]), header["kind"]
    except _DAMAGE:
        raise ValueError(f"{path} is damaged, or is not a jqpso checkpoint.") from None
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jqpso reads up to {FORMAT}: upgrade jqpso.")
    if found != kind:
        raise ValueError(f"{path} holds a checkpoint of the kind {found!r}, not {kind!r}.")

    def decode(node: PyTree) -> PyTree:
        if node is None or isinstance(node, str):
            return node and arrays[node]
        ((tag, content),) = node.items()
        if tag == "tuple":
            return tuple(map(decode, content))
        fields = {key: decode(value) for key, value in content.items()}
        return fields if tag == "dict" else _NODES[tag](**fields)

    return decode(header["tree"]), header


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
