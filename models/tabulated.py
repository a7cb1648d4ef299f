"""A function that is learned on the host, as a table of the values that a stack asks for."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from eeq.base.arrays import ByRow, Either
from eeq.base.checks import require
from eeq.base.errors import ModelError, listing
from eeq.base.pytree import Frozen, by_row
from eeq.graph.context import Context
from eeq.tables import design_matrix
from eeq.tables.design_matrix import DesignMatrix, Request, RowValues, Setting, Settings
from eeq.tables.formula import Formula
from eeq.tables.table import Labels, Level, Table


@dataclasses.dataclass(eq=False)
class HeldOut:
    """Models of some features, one for each fold that was left out. It stays on the host."""

    table: Table
    design: DesignMatrix
    fold: np.ndarray
    models: Sequence[Any]
    known: dict[Settings, np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)

    def predict(self, model: Any, x: np.ndarray) -> Float[np.ndarray, "outputs rows"]:
        raise NotImplementedError

    def features(self, table: Table, settings: Settings) -> Float[np.ndarray, "rows features"]:
        if table is self.table and not any(isinstance(x, RowValues) for _, x in settings):
            return np.ascontiguousarray(self.design.raw_under(dict(settings)))
        table = table.rebuilt(pad=False)
        for name, value in settings:
            values = np.frombuffer(value.content) if isinstance(value, RowValues) else value
            table.add(name, np.full(table.n, values))
        return np.ascontiguousarray(self.design.on(table, {}).raw)

    def held_out(self, settings: Settings) -> Float[np.ndarray, "outputs rows"]:
        """Each row's prediction from the model that did not see it."""
        if settings not in self.known:
            x = self.features(self.table, settings)
            parts = [self.predict(self.models[k], x[self.fold == k]) for k in np.unique(self.fold)]
            values = np.empty((len(parts[0]), len(x)))
            values[:, np.argsort(self.fold, kind="stable")] = np.concatenate(parts, axis=1)
            self.known[settings] = values
        return self.known[settings]

    def averaged(self, table: Table, settings: Settings) -> Float[np.ndarray, "outputs rows"]:
        x = self.features(table, settings)
        return np.mean([self.predict(model, x) for model in self.models], axis=0)

    def by_one(self, model: Any) -> Self:
        """The same, with every row predicted by one model."""
        return dataclasses.replace(self, fold=np.zeros_like(self.fold), models=[model], known={})


class Tabulated(Frozen):
    """Held-out predictions as arrays: for the data as they are, and then under each setting."""

    values: Float[Either, "settings outputs n"] = by_row(-1)
    # For each setting, the values of the columns that it sets row by row; NaN in padding.
    assigned: tuple[dict[str, ByRow], ...] = by_row()
    probe: Float[Either, "settings outputs"]  # 0, except while slopes are measured
    settings: tuple[Settings, ...] = eqx.field(static=True)
    formula: Formula = eqx.field(static=True)
    source: HeldOut | None = eqx.field(static=True)

    @classmethod
    def of(cls, source: HeldOut, formula: Formula, table: Table, **others: object) -> Self:
        values = table.pad(source.held_out(()).T).T[None]
        return cls(values, ({},), np.zeros(values.shape[:2]), ((),), formula, source, **others)

    @property
    def asked(self) -> list[Settings]:
        """The settings, with their values for each row."""

        def known(values: ByRow) -> RowValues:
            return RowValues(np.asarray(values)[~np.isnan(values)].tobytes())

        return [
            tuple((name, known(rows[name]) if name in rows else value) for name, value in key)
            for key, rows in zip(self.settings, self.assigned, strict=True)
        ]

    def detached(self, asked: Iterable[Request] = ()) -> Self:
        """These predictions as arrays alone, under the settings that a stack asks for."""
        assert self.source is not None
        rows, size = self.source.table.n, self.values.shape[-1]
        own = {_cropped(key, rows) for text, key in asked if text == self._label}
        keys = [(), *sorted(own, key=lambda key: (repr(key), _by_row(key)))]
        assigned = tuple(
            {
                name: np.append(np.frombuffer(content), np.full(size - rows, np.nan))
                for name, content in _by_row(key)
            }
            for key in keys
        )
        shell = self.replace(assigned=assigned, settings=tuple(map(_unknown, keys)), source=None)
        return shell.filled(self.source)

    def filled(self, source: HeldOut) -> Self:
        """The same table, with the predictions of `source`."""
        values = np.stack([source.held_out(key) for key in self.asked])
        padding = np.repeat(values[..., :1], self.values.shape[-1] - values.shape[-1], axis=-1)
        values = np.concatenate([values, padding], axis=-1)
        return self.replace(values=values, probe=np.zeros(values.shape[:2]))

    def nudged(self, context: Context) -> Self:
        """This adds 0. With a probe, the sweep's ∂/∂wᵢ also finds the slope in row i's value."""
        if context.baseline_gate is None:
            return self
        change = context.weights - jax.lax.stop_gradient(context.weights)
        nudge = self.probe[:, :, None] * change[None, None, :]
        return self.replace(values=jnp.asarray(self.values) + nudge)

    def outputs(self, data: object, settings: Setting) -> Float[Either, "outputs n"]:
        if data is not None:
            table = Table.of(data)
            return self._source.averaged(table, self._key(settings, table.n))
        key = self._key(settings, self.values.shape[-1])
        if self.source is not None:
            values = self.source.held_out(_cropped(key, self.source.table.n))
            return self.source.design.blanked(values, settings)
        found = [index for index, each in enumerate(self.settings) if each == _unknown(key)]
        if found and not self.assigned[found[0]]:
            return self.values[found[0]]
        if (asked := design_matrix.requests.get()) is not None:
            asked.add((self._label, key))
        assert found or asked is not None, "a function asked for other settings than when traced"
        return self._matching(found, settings) if found else self.values[0]

    def _matching(self, found: Sequence[int], settings: Setting) -> Float[Either, "outputs n"]:
        """Row by row, the predictions of the setting that has the values asked for."""

        def distance(index: int) -> ByRow:
            total = jnp.zeros(self.values.shape[-1])
            for name, known in self.assigned[index].items():
                gap = jnp.abs(jax.lax.stop_gradient(jnp.asarray(settings[name], float)) - known)
                total += jnp.where(gap > 1e-12 * (1 + jnp.abs(known)), gap, 0)
            return total

        least, values = distance(found[0]), self.values[found[0]]
        for index in found[1:]:
            own = distance(index)
            values = jnp.where((own < least)[None, :], self.values[index], values)
            least = jnp.minimum(own, least)
        require(
            least == 0,
            "It sets a learner's column to other values than it did when it was first run. "
            "Compute those values as a column first.",
            error=ModelError,
        )
        # Adding 0 lets the tests of the weights and of gaps see what the setting depends on.
        return values + least[None, :]

    @property
    def _label(self) -> str:
        return f"learner {self.formula.text}"

    @property
    def _source(self) -> HeldOut:
        if self.source is None:
            raise ModelError(
                "Inside a stack a learner predicts only on the stack's data, as in predict(A=1). "
                "For anything else, use fit[block]."
            )
        return self.source

    def _key(self, settings: Mapping[str, Level | ArrayLike], rows: int) -> Settings:
        variables = self.formula.variables
        for name in settings.keys() - variables:
            raise ModelError(
                f"Setting {name!r} would change nothing, as the formula "
                f"{self.formula.text!r} does not use it. Choose from {listing(variables)}."
            )
        return tuple((name, _hashable(name, settings[name], rows)) for name in sorted(settings))


def _hashable(name: str, value: Any, rows: int) -> Level:
    if not isinstance(value, jax.Array | Labels) and not np.ndim(value):
        return np.asarray(value).item()
    array = value if isinstance(value, jax.Array | Labels) else np.asarray(value)
    if isinstance(array, Labels) or array.dtype.kind not in "biuf":
        raise ModelError(
            f"For a learner, {name!r} can be set to text only one level at a time. Predict at "
            "each level, and combine the predictions."
        )
    if array.shape not in ((), (1,), (rows,)):
        raise ModelError(
            f"For a learner, set {name!r} to one number or one for each row, not {array.shape}."
        )
    if isinstance(array, jax.core.Tracer):
        return RowValues()
    values = np.full(rows, np.asarray(array, float))
    if not np.isfinite(values).all():
        raise ModelError(f"{name!r} is set to a value that is missing or infinite. Correct it.")
    return RowValues(values.tobytes())


def _by_row(key: Settings) -> list[tuple[str, bytes]]:
    return [(name, value.content) for name, value in key if isinstance(value, RowValues)]


def _cropped(key: Settings, rows: int) -> Settings:
    """A setting without its padded rows."""
    return tuple(
        (name, RowValues(x.content[: 8 * rows]) if isinstance(x, RowValues) else x)
        for name, x in key
    )


def _unknown(key: Settings) -> Settings:
    """A setting as compiled code knows it, which is without the data."""
    return _cropped(key, 0)
