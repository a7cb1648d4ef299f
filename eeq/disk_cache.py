"""Keep compiled programs between processes, in JAX's persistent cache."""

import functools
import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

DEFAULT_MEGABYTES = 500


@functools.cache
def enable() -> None:
    """Point JAX at the user's own cache folder, unless they have set it up or turned it off."""
    if os.environ.get("EEQ_CACHE", "").lower() in ("0", "off", "false", "no"):
        return
    if (
        jax.config.values["jax_compilation_cache_dir"]
        or not jax.config.values["jax_enable_compilation_cache"]
    ):
        return
    folder = Path(os.environ.get("EEQ_CACHE_DIR") or platformdirs.user_cache_dir("eeq"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if not os.access(folder, os.W_OK | os.X_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if jax.config.values["jax_persistent_cache_min_compile_time_secs"] == 1:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
