"""Identity by content for data, and for eeq's own blocks and functions.

eeq's code changes only with its release, so its settings say what it computes. Nobody else's code
is read here: that is known by its `recording`.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import sys
import types
import uuid
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from eeq.base.version import __version__

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype, np.generic)
_MAPPINGS = (dict, types.MappingProxyType)
# Their functions are known by name.
_LIBRARIES = ("builtins", "_operator", "math", "numpy", "scipy", "jax")
_ROOT = os.path.dirname(os.path.dirname(__file__))
# In a checkout, the two upper layers lie beside the package.
_FOLDERS = tuple(
    os.path.join(*parts, "")
    for parts in [(_ROOT,), *((os.path.dirname(_ROOT), x) for x in ("models", "estimators"))]
    if parts == (_ROOT,) or not os.path.isdir(os.path.join(_ROOT, "models"))
)

Parts = list[str | bytes]


class _Foreign(Exception):
    """Something is neither plain data nor eeq's."""


def known_digest(value: object, apart: Sequence[object] = ()) -> str | None:
    """A digest that is the same in every process; None if `value` holds anybody else's code.

    The objects `apart` count by their position alone.
    """
    try:
        return _digest(value, list(apart))
    except _Foreign:
        return None


def fingerprint(value: object) -> str:
    """The same, but unique where there is no digest, so that nothing is reused by mistake."""
    return known_digest(value) or uuid.uuid4().hex


def digest_of(parts: Sequence[str | bytes]) -> str:
    joined = b"\0".join([x if isinstance(x, bytes) else x.encode() for x in parts])
    return hashlib.blake2b(joined, digest_size=16).hexdigest()


def is_our_file(path: str) -> bool:
    return path.startswith(_FOLDERS)


def source_state() -> str:
    """Changes whenever one of eeq's files does, as in a checkout the version need not."""
    states = []
    for folder, _, names in (each for top in _FOLDERS for each in os.walk(top)):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):
                states.append(f"{path} {os.stat(path).st_mtime_ns} {os.path.getsize(path)}")
    return digest_of([__version__, *sorted(states)])


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _digest(value: object, seen: list[object]) -> str:
    parts: Parts = []
    _add(parts, value, seen)
    return digest_of(parts)


def _add(parts: Parts, value: object, seen: list[object]) -> None:
    kind = type(value)
    parts.append(kind.__name__)
    if isinstance(value, _ATOMS):
        parts.append(repr(value))
    elif (place := _place(value, seen)) is not None:
        parts.append(str(place))
    elif kind in (tuple, list) or (isinstance(value, tuple) and _package(kind.__module__) == "eeq"):
        assert isinstance(value, tuple | list)
        parts.append(str(len(value)))
        for each in value:
            _add(parts, each, seen)
    elif isinstance(value, _MAPPINGS) and kind.__module__ == "builtins":
        parts += "list", str(len(value))
        for key, each in value.items():
            parts += "tuple", "2"
            _add(parts, key, seen)
            _add(parts, each, seen)
    elif isinstance(value, np.ndarray | jax.Array):
        _add_array(parts, value, seen)
    elif isinstance(value, set | frozenset):
        parts += sorted(_digest(each, seen) for each in value)
    else:
        # Only cycles are cut, so that sharing an object or copying it makes no difference.
        _add(parts, _state(value), [*seen, value])


def _place(value: object, seen: list[object]) -> int | None:
    for place, each in enumerate(seen):
        if each is value:
            return place
    return None


def _add_array(parts: Parts, value: np.ndarray | jax.Array, seen: list[object]) -> None:
    if isinstance(value, jax.core.Tracer):
        raise _Foreign
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    parts.append(f"{array.dtype}{array.shape}")
    if array.dtype == object:
        _add(parts, array.tolist(), seen)
    else:
        parts.append(array.tobytes())


def _state(value: object) -> object:
    """All that an object's behaviour depends on."""
    if isinstance(value, types.CodeType):
        return _code_digest(value)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if (
        isinstance(value, types.FunctionType)
        and _package(value.__globals__.get("__name__")) == "eeq"
    ):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__module__, value.__code__, value.__defaults__, value.__kwdefaults__, cells
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        form = repr(getattr(value, "dtypes", "")), list(getattr(value, "columns", ()))
        return form, pd.util.hash_pandas_object(value).to_numpy()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), value.children()
    if type(value).__name__ == "_Missing" and _package(type(value).__module__) == "equinox":
        return None  # it is in the structure of every module
    if callable(value) and (name := _library_name(value)):
        return name
    if _package(type(value).__module__) == "eeq":
        if hasattr(type(value), "__fingerprint__"):
            return type(value), value.__fingerprint__()  # type: ignore[attr-defined]
        if isinstance(value, enum.Enum):
            return type(value), value.name
        if dataclasses.is_dataclass(value):
            fields = (each.name for each in dataclasses.fields(value) if each.compare)
            return type(value), {name: getattr(value, name, None) for name in fields}
    raise _Foreign


def _library_name(value: object) -> str | None:
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", "")
    if isinstance(value, type) and _package(module) in ("eeq", "builtins"):
        return f"{module}.{value.__qualname__}"
    found = getattr(sys.modules.get(str(module)), name, None) is value
    return f"{module}.{name}" if found and _package(module) in _LIBRARIES else None


@functools.lru_cache(maxsize=4096)
def _code_digest(code: types.CodeType) -> str:
    constants = [x for x in code.co_consts if x is not ...]
    return fingerprint((code.co_code, constants, code.co_names, code.co_varnames, code.co_freevars))
