"""An equinox network, trained by optax, with the methods of a scikit-learn estimator."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from eeq.base.errors import ConvergenceError, DataError, ModelError, check_choice, check_count
from eeq.models.glm import negative_log_likelihood
from eeq.models.shared import check_number
from eeq.tables.table import padded_size

CLASSES = ("binomial", "multinomial")
# The network gives the linear predictor of this link; for classes, log odds against the first.
LINKS = {"gaussian": "identity", "poisson": "log", "gamma": "log"}
# The held-back loss is measured after each round of this many steps.
ROUND = 10

# A module, from the features of some rows to their outputs.
Forward: TypeAlias = Callable[[Array], Array]


@dataclasses.dataclass
class Network:
    """A neural network for a `Learner`, or for `riesz=` in `eeq.debias`.

    Features, and a Gaussian response, are standardised.

    Args:
        family: "gaussian", "poisson" or "gamma" for a mean; "binomial" or "multinomial" for
            classes.
        module: An equinox module from one row's features to its linear predictor, or a function
            `(inputs, outputs, key)` that builds one. Classes take an output for each level but the
            first. By default, a perceptron with two hidden layers of 32.
        optimizer: An optax optimizer. By default, AdamW at a rate of 0.005.
        steps: The number of gradient steps.
        batch: The number of rows that each step draws.
        validation: The share of rows held back. The network that predicts them best is kept;
            with 0, the last.
        seed: Seeds the initial weights, the held-back rows and the batches.
    """

    family: str = "gaussian"
    module: PyTree = None
    _: dataclasses.KW_ONLY
    optimizer: Any = None
    steps: int = 1000
    batch: int = 128
    validation: float = 0.2
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("family", self.family, (*LINKS, *CLASSES))
        for option, least in (("steps", 1), ("batch", 1), ("seed", 0)):
            check_count(option, getattr(self, option), least)
        if self.validation != 0:
            check_number("validation", self.validation, "a share below 1, such as 0.2", 0, 1)
        if self.module is not None and not callable(self.module):
            raise ModelError("module= must be an equinox module, or a function that builds one.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ModelError("optimizer= must be an optax optimizer, such as optax.adam(0.01).")

    def fit(self, X: np.ndarray, y: ArrayLike, sample_weight: ArrayLike | None = None) -> "Network":
        """Train the network. Classes are coded 0, 1, ..."""
        x, y = np.asarray(X, float), np.asarray(y, float)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        self._centre, self._spread = x.mean(axis=0), np.where(np.ptp(x, axis=0), x.std(axis=0), 1)
        self._shift, self._unit = self._response_scale(y, weights)
        columns = [(x - self._centre) / self._spread, (y - self._shift) / self._unit, weights]
        outputs = int(y.max()) if self.family in CLASSES else 1
        self.trained_ = minimise(self, _Likelihood(self.family), columns, outputs)
        return self

    def _response_scale(self, y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        if self.family == "gaussian":
            return np.average(y, weights=weights), y.std() or 1.0
        if self.family == "binomial" and not np.isin(y, (0, 1)).all():
            raise DataError('The response has more than two levels. Use family="multinomial".')
        if (y < 0).any() or not y.any() or (self.family == "gamma" and not y.all()):
            raise DataError(f"The response is outside the range of the {self.family} family.")
        return 0.0, 1.0 if self.family in CLASSES else np.average(y, weights=weights)

    def _linear(self, X: np.ndarray) -> np.ndarray:
        return evaluate(self.trained_, (np.asarray(X, float) - self._centre) / self._spread)

    def predict(self, X: np.ndarray) -> np.ndarray:
        """The mean of the response; for classes, the likeliest."""
        if self.family in CLASSES:
            return self.predict_proba(X).argmax(axis=1)
        eta = self._linear(X)[:, 0]
        return self._shift + self._unit * (eta if self.family == "gaussian" else np.exp(eta))

    @property
    def predict_proba(self) -> Callable[[np.ndarray], np.ndarray]:
        """For classes, the function that gives a column of probabilities for each."""
        from scipy.special import softmax

        if self.family not in CLASSES:
            raise AttributeError(f"A {self.family} network has no predict_proba")
        return lambda X: softmax(np.pad(self._linear(X), ((0, 0), (1, 0))), axis=1)


@dataclasses.dataclass(frozen=True)
class _Likelihood:
    family: str

    def __call__(self, forward: Forward, x: Array, y: Array, weights: Array) -> Array:
        eta, family = forward(x), self.family
        if family not in CLASSES:
            return jnp.mean(weights * negative_log_likelihood(family, LINKS[family], y, eta[:, 0]))
        chances = jax.nn.log_softmax(jnp.pad(eta, ((0, 0), (1, 0))))
        return -jnp.mean(weights * jnp.take_along_axis(chances, y.astype(int)[:, None], 1)[:, 0])


def minimise(
    network: Network, loss: Callable[..., Array], columns: list[np.ndarray], outputs: int
) -> PyTree:
    """The module that minimises `loss(forward, *columns)`, to which a row of zeros adds nothing.

    The last axis of the first column runs over the features.
    """
    random, size = np.random.default_rng(network.seed), len(columns[0])
    order, count = random.permutation(size), size - int(network.validation * size)
    # Folds differ in size by a row or so, and padding lets them share one compilation.
    parts = (order[:count], order[count:])
    rows = [_padded([each[part] for each in columns]) for part in parts if len(part)]
    build, train = jax.random.split(jax.random.key(network.seed))
    module = _built(network.module, columns[0].shape[-1], outputs, build)
    optimizer = network.optimizer or _default_optimizer()
    batches = random.integers(count, size=(network.steps, network.batch), dtype=np.int32)
    trained, finite = _train(module, optimizer, rows, batches, train, loss)
    if not finite:
        raise ConvergenceError("The network's loss became infinite. Lower its learning rate.")
    return trained


def evaluate(module: PyTree, x: np.ndarray) -> np.ndarray:
    """Shape (rows, outputs)."""
    return np.asarray(eqx.filter_jit(_forward)(module, _padded([x])[0]))[: len(x)]


def _built(given: PyTree, inputs: int, outputs: int, key: Array) -> PyTree:
    if given is None:
        return eqx.nn.MLP(inputs, outputs, 32, 2, jax.nn.silu, key=key)
    module = given if isinstance(given, eqx.Module) else given(inputs, outputs, key)
    size = eqx.filter_eval_shape(eqx.nn.inference_mode(module), np.zeros(inputs)).size
    if size != outputs:
        raise ModelError(f"The module gives {size} outputs a row. Make it give {outputs}.")
    return module


def _padded(columns: list[np.ndarray]) -> list[np.ndarray]:
    extra = padded_size(len(columns[0])) - len(columns[0])
    return [np.concatenate([each, np.zeros((extra, *each.shape[1:]))]) for each in columns]


@functools.cache
def _default_optimizer() -> Any:
    import optax

    return optax.adamw(0.005, weight_decay=0.01)


def _forward(module: PyTree, x: Array | np.ndarray, key: Array | None = None) -> Array:
    """Shape (rows, outputs). With a key, layers such as dropout are in training."""
    if key is None:
        return jax.vmap(eqx.nn.inference_mode(module))(x).reshape(len(x), -1)
    if not any(hasattr(each, "inference") for each in _layers(module)):
        return jax.vmap(module)(x).reshape(len(x), -1)
    keys = jax.random.split(key, len(x))
    return jax.vmap(lambda row, key: module(row, key=key))(x, keys).reshape(len(x), -1)


def _layers(module: PyTree) -> list[eqx.Module]:
    return jax.tree.leaves(module, is_leaf=lambda node: hasattr(node, "inference"))


@eqx.filter_jit
def _train(
    module: PyTree,
    optimizer: Any,
    rows: PyTree,
    batches: np.ndarray,
    key: Array,
    objective: Callable[..., Array],
) -> tuple[PyTree, Array]:
    """`rows` holds the training columns, and then those held back, if any."""
    (start, rest), steps = eqx.partition(module, eqx.is_inexact_array), len(batches)

    def loss(params: PyTree, *columns: Array, key: Array | None = None) -> Array:
        return objective(functools.partial(_forward, eqx.combine(params, rest), key=key), *columns)

    def step(number: Array, carry: PyTree) -> PyTree:
        params, state = carry
        batch = (each[batches[number]] for each in rows[0])
        gradient = jax.grad(loss)(params, *batch, key=jax.random.fold_in(key, number))
        change, state = optimizer.update(gradient, state, params)
        return eqx.apply_updates(params, change), state

    def one_round(number: Array, carry: PyTree) -> PyTree:
        now, best, least = carry
        now = jax.lax.fori_loop(number * ROUND, jnp.minimum((number + 1) * ROUND, steps), step, now)
        if len(rows) == 1:
            return now, now[0], least
        held_back = loss(now[0], *rows[1])
        best = jax.tree.map(lambda new, old: jnp.where(held_back < least, new, old), now[0], best)
        return now, best, jnp.fmin(held_back, least)

    carry = (start, optimizer.init(start)), start, jnp.inf
    (last, _), best, _ = jax.lax.fori_loop(0, -(-steps // ROUND), one_round, carry)
    return eqx.combine(best, rest), jnp.isfinite(loss(last, *rows[0]))
