"""Treatment regimes: how they are written, and the doses that they give at a visit."""

import inspect
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from eeq import ModelError
from eeq.estimators.structural.treatment import Treatment
from eeq.estimators.visits import Simulated, regime_rule
from eeq.extend import listing

# A dose, or a function of `data` that gives it.
Rule = float | Callable[[Mapping[str, PyTree]], ArrayLike]


class Chart(Mapping[str, PyTree]):
    """The columns at one visit: the simulated ones, and else those at entry.

    A treatment is decided when it is first read, so the order of decision is the order in which
    the rules and the modifiers read each other, however the treatments are listed.
    """

    def __init__(
        self,
        values: dict[str, Simulated],
        undecided: Mapping[str, Callable[["Chart"], Simulated]],
        at_entry: Callable[[str], PyTree],
        names: Collection[str],
    ) -> None:
        self.simulated, self.undecided = values, undecided
        self.at_entry, self.names = at_entry, names
        self.deciding: list[str] = []

    def __getitem__(self, name: str) -> PyTree:
        if isinstance(name, list):
            return jnp.column_stack([self[each] for each in name])
        # A rule that reads its own treatment gets the one that was taken.
        if name in self.undecided and name not in self.simulated and [name] != self.deciding[-1:]:
            if name in self.deciding:
                raise ModelError(
                    f"A regime's rules for {listing(self.deciding)} read each other, so none can "
                    f"be decided first. Use lag({name})."
                )
            self.deciding.append(name)
            self.simulated[name] = self.undecided[name](self)
            self.deciding.pop()
        return self.simulated[name] if name in self.simulated else self.at_entry(name)

    def __contains__(self, name: object) -> bool:
        return name in self.simulated or name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self.names, *self.simulated]))

    def __len__(self) -> int:
        return len(list(iter(self)))


def rules_of(
    name: str, regime: Rule | str | Mapping[str, Rule | str], chosen: Sequence[Treatment]
) -> tuple[Rule, ...]:
    """A regime as it was given, checked, with a rule for each treatment."""
    names = [each.name for each in chosen]
    by_treatment = regime if isinstance(regime, Mapping) else {names[0]: regime}
    if set(by_treatment) != set(names):
        raise ModelError(
            f"The regime {name!r} must be a dictionary with the keys {listing(names)}."
        )
    rules = {k: _written(v) if isinstance(v, str) else v for k, v in by_treatment.items()}
    for each in chosen:
        rule = rules[each.name]
        if callable(rule):
            if list(inspect.signature(rule).parameters) != ["data"]:
                raise ModelError(f"The regime {name!r} must be a function of `data` alone.")
        elif not (isinstance(rule, numbers.Real) and np.isfinite(float(rule))):
            raise ModelError(f"The regime {name!r} must be a number, text or a function of `data`.")
        elif each.model != "linear" and rule not in (0, 1):
            raise ModelError(f"The regime {name!r} gives {each.name!r} as {rule}. Give 0 or 1.")
    return tuple(rules[each] for each in names)


def _written(text: str) -> Rule:
    regime_rule(text)
    return lambda data: regime_rule(text).evaluate(data, jnp)
