"""A scenario's random keys and data sets."""

import hashlib
import inspect
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32

from eeq.base.arrays import Either
from eeq.base.errors import ModelError
from eeq.runtime.fingerprint import fingerprint
from eeq.runtime.kernels import Kernel
from eeq.runtime.recording import Recording, record
from eeq.simulation.grid import PRESENT, without_absent
from eeq.simulation.scenarios import Scenario
from eeq.tables.frames import as_frame

Words = UInt32[Either, " 2"]


class Generator:
    """The user's generator in one scenario.

    Where it can be traced, settings that are floats are arguments of the compiled code, so that
    a grid of them compiles once.
    """

    def __init__(self, generate: Callable[..., Any], scenario: Scenario, seed: int) -> None:
        self.generate, self.scenario, self.seed = generate, scenario, seed
        self.takes_numpy = _first_argument(generate, scenario) == "rng"
        floats = {k: np.float64(v) for k, v in scenario.settings.items() if isinstance(v, float)}
        self.arguments: dict[str, np.float64] = {}
        self._recording: Recording | None = None
        # Why it cannot be traced.
        self.refusal = "The generator takes a NumPy generator, `rng`, rather than a JAX key."
        for arguments in [] if self.takes_numpy else [floats, {}] if floats else [{}]:
            if recording := self._trace(arguments):
                self.arguments, self._recording = arguments, recording
                break
        self.traceable = self._recording is not None
        outputs = self._recording.outputs if self._recording else {}
        # The number of rows, present or absent, if it marks some as absent.
        self.grid: int | None = outputs[PRESENT].aval.shape[0] if PRESENT in outputs else None
        # What it computes: its program's digest or, once `settle` is called, that of a data set.
        self._digest, self._witness = self._recording.digest if self._recording else "", 0
        # Stands for the code of `columns`.
        self.key = (
            uuid.uuid4().hex if self._recording and self._recording.calls_back else self._digest
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_recording": None}

    def keys(self, replicates: Any) -> np.ndarray:
        """Two words for each replicate. Checkpoints rest on this rule, so it must never change."""
        texts = (f"{self.seed}/{self.scenario.name}/{int(index)}" for index in replicates)
        digests = b"".join(hashlib.sha256(text.encode()).digest()[:8] for text in texts)
        return np.frombuffer(digests, ">u4").astype(np.uint32).reshape(-1, 2)

    def columns(self, words: Words, arguments: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """A traceable generator's data, by the program that it had when the study began."""
        if self._recording is None:
            self.check_unchanged()
        assert self._recording is not None
        return self._recording.replay((words, dict(arguments)), lambda key: None)

    def data(self, replicate: int) -> object:
        words = self.keys([replicate])[0]
        if self.takes_numpy:
            random = np.random.default_rng(words)
            return self.generate(random, self.scenario.n, **self.scenario.settings)
        if self.traceable:
            kernel = Kernel(("generate", self.key), self.columns, quick=False)
            return without_absent(kernel(words, self.arguments))
        return self._live(words, {})

    def settle(self, replicate: int) -> None:
        """Randomness from elsewhere would be frozen into compiled code, or lost on resuming."""
        self._witness = replicate
        self._digest = self._digest or self._digest_now()[0]
        if self._digest_now()[0] != self._digest:
            raise ModelError(
                "The generator gives different data for the same key, so a replicate could not be "
                "had again. Draw all randomness from its first argument: a JAX key or, if that "
                "argument is named `rng`, a NumPy generator."
            )

    def check_unchanged(self) -> None:
        """Refuse to run its Python code if that now gives other data."""
        if self._recording is None or self._recording.calls_back:
            digest, recording = self._digest_now()
            if digest != self._digest:
                raise changed("The generator")
            self._recording = recording

    def _digest_now(self) -> tuple[str, Recording | None]:
        if not self.traceable:
            return fingerprint(as_frame(self.data(self._witness))), None
        recording = self._trace(self.arguments)
        return recording.digest if recording else "", recording

    def _live(self, words: Words, arguments: Mapping[str, ArrayLike]) -> object:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        data = self.generate(key, self.scenario.n, **self.scenario.settings | dict(arguments))
        return dict(data) if isinstance(data, Mapping) else data

    def _trace(self, arguments: Mapping[str, ArrayLike]) -> Recording | None:
        """None unless it can be traced, and gives a dictionary of numeric columns."""
        try:
            found = record(
                lambda given, _: self._live(*given), (self.keys([0])[0], dict(arguments))
            )
        except Exception as error:
            self.refusal = f"The generator cannot be traced by JAX ({type(error).__name__})."
            return None
        self.refusal = "The generator gives something else than a dictionary of JAX arrays."
        out = found.outputs
        arrays = isinstance(out, dict) and all(map(_is_numeric, out.values()))
        return found if arrays else None


def _first_argument(generate: Callable[..., Any], scenario: Scenario) -> str:
    try:
        signature = inspect.signature(generate)
        signature.bind(None, scenario.n, **scenario.settings)
    except TypeError as error:
        keywords = "".join(f", {name}=..." for name in scenario.settings)
        raise ModelError(
            f"The generator is called as generate(key, n{keywords}), which fails: {error}."
        ) from None
    return next(iter(signature.parameters))


def _is_numeric(column: object) -> bool:
    """Whether it is computed by the program, or is a constant array of numbers."""
    return hasattr(column, "aval") or (
        isinstance(column, np.ndarray) and column.dtype.kind in "biuf"
    )


def changed(what: str) -> ModelError:
    return ModelError(
        f"{what} computes something else here than when the study was set up. A variable or module "
        "that it reads has changed, or differs on a worker, as may the version of JAX; or it draws "
        "random numbers of its own. Make those agree, and call eeq.simulate again."
    )
