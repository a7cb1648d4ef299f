"""Who follows each treatment regime, and the weights that make them stand for everyone."""

import dataclasses
import math
from collections.abc import Hashable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from eeq import DataError, ModelError
from eeq.estimators import common
from eeq.estimators.longitudinal.rows import Arm, BySubject, Cells, Marks, PersonTime, is_binary
from eeq.estimators.visits import regime_rule
from eeq.extend import Frozen, Grid, Table, expect, require

# With a smaller effective sample size than this, a normal interval is no guide.
FEWEST = 10


class Adherence(Frozen):
    """One regime, in one arm. Without regimes there is one, which everyone follows."""

    follows: Marks  # in this period and in all before it
    assigned: dict[str, Cells]  # the treatment under it, by name
    name: str | None = eqx.field(static=True, default=None)
    intervenes: bool = eqx.field(static=True, default=False)

    @property
    def label(self) -> str:
        """For a message, in which braces would be filled in."""
        return repr(self.name).replace("{}", "{ }")

    def inverse_chance(
        self,
        arm: Arm,
        weights: BySubject,
        periods: int,
        models: Mapping[str, PyTree],
        truncate: float | None,
    ) -> Cells:
        """W_t: for those who follow the regime uncensored through t, one over the chance of that.

        It is 0 for all others. The weights are checked over the first `periods`.
        """
        chances = {}
        if "propensity" in models and self.intervenes:
            chances["propensity"] = self._chance(arm.grid, weights, periods, models["propensity"])
        if "censoring" in models:
            chances["censoring"] = 1 - models["censoring"].on_grid()
        seen = self.follows & arm.uncensored
        if not chances:
            return seen.astype(float)
        counted = seen & (stop_gradient(weights) > 0)[None, :]
        chance = running_product(jnp.where(counted, math.prod(chances.values()), 1))
        inverse = seen / (chance if truncate is None else jnp.maximum(chance, truncate))
        common.expect_moderate(stop_gradient(inverse[:periods]), weights, " or ".join(chances))
        return inverse

    def _chance(self, grid: Grid, weights: BySubject, periods: int, model: PyTree) -> Cells:
        """P(A_t is as assigned | history). Where it is 0 no weight is large, so it is checked."""
        (assigned,), treated = self.assigned.values(), model.on_grid()
        chance = jnp.where(assigned == 1, treated, 1 - treated)
        t = jnp.arange(len(chance))[:, None]
        asked = grid.present & ((t == 0) | jnp.roll(self.follows, 1, 0)) & (t < periods)
        never = asked & (stop_gradient(weights) > 0)[None, :] & (stop_gradient(chance) == 0)
        if model.cells.absorbing:
            before = jnp.roll(model.cells.response, 1, 0)
            require(
                ~(never & (t > 0) & jnp.isin(before, jnp.array(model.cells.absorbing))),
                f"In period {{}} the regime {self.label} changes a follower's treatment to {{}}, "
                "a change that nobody in the data makes. Give a rule that keeps the treatment as "
                'people do, such as "(L < 0) | (lag(A) == 1)" where it never stops.',
                grid.periods[:, None],
                assigned,
            )
        expect(
            ~never,
            f"In period {{}} the regime {self.label} gives some followers the treatment {{}}, "
            "which nobody like them took in that period. No one stands for them, so later risks "
            "may be biased. Use longer periods, or a propensity model that is smooth in time.",
            grid.periods[:, None],
            assigned,
        )
        return chance


@dataclasses.dataclass(frozen=True)
class Regime:
    name: str
    rule: str  # arithmetic on columns

    def in_arm(self, table: Table, columns: PersonTime, level: Hashable, periods: int) -> Adherence:
        """Refuses a regime that nobody follows for this many periods."""
        xp, arm, treatment = table.xp, columns.arm(table, level), str(columns.treatment)
        grid, key = arm.grid, (self, columns, level)
        taken = xp.broadcast_to(grid.values(table, treatment), grid.present.shape)
        if self.rule.strip(" `") == treatment:
            return Adherence(grid.present, {treatment: taken}, self.name)
        assigned = self._assigned(table, grid, treatment, key)
        follows = xp.cumsum(~grid.present | (taken != assigned), axis=0) == 0
        longest = (follows & arm.uncensored).any(axis=1).sum()
        longest = xp.minimum(longest, periods)
        followed = int(table.settled((*key, periods), longest, "how long a regime is followed"))
        if followed < periods:
            where = "" if level is None else f" with {columns.by}={level}"
            earlier = (
                f"ask for times= up to {grid.periods[followed - 1]:.12g}, " if followed else ""
            )
            raise DataError(
                f"Nobody{where} follows the regime {self.name!r}, uncensored, through period "
                f"{grid.periods[followed]:.12g}, so the data cannot show its risk at "
                f"{grid.periods[periods - 1]:.12g}. Check the rule, {earlier}or leave it out."
            )
        return Adherence(follows, {treatment: assigned}, self.name, intervenes=True)

    def _assigned(self, table: Table, grid: Grid, treatment: str, key: Hashable) -> Cells:
        """What the regime prescribes in each cell, given the history that was observed."""
        rule = regime_rule(self.rule)
        if treatment in rule.variables:
            raise ModelError(
                f"The regime {self.name!r} reads the value that {treatment!r} would have taken, so "
                f'nobody is seen to follow it. Write lag({treatment}), or use method="g-formula".'
            )
        if not is_binary(table, treatment):
            raise DataError(
                f"The treatment {treatment!r} must be 0 or 1 to find who follows a regime. "
                'Recode it, or use method="g-formula".'
            )
        with np.errstate(all="ignore"):
            values = rule.evaluate({k: grid.values(table, k) for k in rule.variables}, table.xp)
        assigned = table.xp.where(grid.present, values, 0.0)
        if not table.settled(
            key, ((assigned == 0) | (assigned == 1)).all(), "the values that a regime gives"
        ):
            raise ModelError(
                f"The regime {self.name!r} gives values other than 0 and 1, which are all that "
                f"{treatment!r} takes in the data. Correct the rule."
            )
        return assigned


def support(
    inverse: Float[Array, "regimes periods subjects"], weights: BySubject, copies: BySubject
) -> tuple[Float[Array, "regimes periods"], Float[Array, "regimes periods"]]:
    """The number of followers in each period, and Kish's effective sample size."""
    total = stop_gradient(inverse * weights[None, None, :])
    squares = total**2 @ (1 / copies)
    return (total > 0) @ copies, total.sum(axis=2) ** 2 / jnp.where(squares > 0, squares, 1)


def running_product(factors: Float[Array, "periods ..."]) -> Float[Array, "periods ..."]:
    # Unlike a sum of logarithms, this is differentiable where a factor is 0.
    def step(sofar: Array, row: Array) -> tuple[Array, Array]:
        return (sofar * row,) * 2

    return jax.lax.scan(step, jnp.ones_like(factors[0]), factors)[1]
