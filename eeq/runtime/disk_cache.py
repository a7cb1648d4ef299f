"""Keep compiled programs, and what tracing found out, between processes.

An entry that is missing, damaged or from another setup is a miss, and is made again.
"""

import atexit
import contextlib
import functools
import itertools
import os
import pickle
import platform
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox
import jax
import jaxlib
import numpy as np
import platformdirs

from eeq.base.errors import warn
from eeq.runtime.fingerprint import digest_of, known_digest, source_state

T = TypeVar("T")

DEFAULT_MEGABYTES = 250
_saved = itertools.count(1)
# Taken on import, as files that are edited later are not the code that runs.
_SOURCE = source_state()


@functools.cache
def _folder() -> Path | None:
    """The user's own cache folder, unless they have set up JAX's cache or turned it off."""
    settings = jax.config.values
    if os.environ.get("EEQ_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    try:
        folder = Path(os.environ.get("EEQ_CACHE_DIR") or platformdirs.user_cache_dir("eeq"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    if not os.access(folder, os.W_OK | os.X_OK):
        return None
    atexit.register(prune, folder, _limit())
    return folder


@functools.cache
def _limit() -> float:
    text = os.environ.get("EEQ_CACHE_MB", str(DEFAULT_MEGABYTES))
    try:
        return float(text) * 1e6
    except ValueError:
        warn(f"EEQ_CACHE_MB={text!r} is not a number of megabytes. Using {DEFAULT_MEGABYTES}.")
        return DEFAULT_MEGABYTES * 1e6


@functools.cache
def _machine() -> str:
    """All that compiled code relies on. A cluster's nodes may share a folder, and differ."""
    try:
        about = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        processor = re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:.*", about)
    except OSError:
        processor = []
    devices = [(x.id, x.device_kind, x.client.platform_version) for x in jax.local_devices()]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return repr((platform.machine(), processor or platform.node(), devices, flags, versions))


def name_of_program(*parts: str | bytes) -> str:
    """An entry's name, from parts that say all that a lowered program computes."""
    return digest_of([_machine(), *parts])


def name_of_trace(key: object) -> str | None:
    """An entry's name, from a key that says what eeq's code would trace; None if it has none."""
    digest = known_digest(key) if _folder() else None
    tracing = equinox.__version__, np.__version__, sorted(jax.config.values.items())
    return digest and name_of_program(_SOURCE, repr(tracing), digest)


def load(name: str | None) -> Any:
    """What was saved under `name`, or None."""
    if name is None or (folder := _folder()) is None:
        return None
    path = folder / f"{name}-cache"
    try:
        value = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib has a checksum
        path.touch()
    except Exception:
        return None
    return value


def save(name: str | None, make: Callable[[], object]) -> None:
    """Keep what `make` gives, if that can be done."""
    if name is None or (folder := _folder()) is None:
        return
    if next(_saved) % 200 == 0:
        prune(folder, _limit())
    with contextlib.suppress(Exception):
        content = zlib.compress(pickle.dumps(make()), 1)
        with tempfile.NamedTemporaryFile(dir=folder, suffix="-cache", delete=False) as file:
            file.write(content)
        os.replace(file.name, folder / f"{name}-cache")


def kept(key: object, make: Callable[[], T], valid: Callable[[T], bool]) -> T:
    """What an earlier process's trace gave for `key`, or else what `make` gives, which is kept."""
    name = name_of_trace(key)
    found = load(name)
    if found is None or not valid(found):
        found = make()
        save(name, lambda: found)
    return found


def prune(folder: Path, limit: float) -> None:
    """Delete the entries used longest ago until the rest fit, and any cut short by a crash."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit or size == 0:
            with contextlib.suppress(OSError):
                path.unlink()
