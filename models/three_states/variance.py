"""The frailty variance as a term of the fit, with a warning where the data say little of it."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from eeq.base.arrays import Scalar
from eeq.blocks.equations import Derived
from eeq.engine.estimates import Estimates
from eeq.models.three_states.frailty import FittedFrailty

# The variance is weakly determined if its standard error passes this share of 1 + σ²...
MOST_ERROR = 0.15
# ...or if a value whose 1 + σ² differs by this factor is within this much log-likelihood. Near 0
# the likelihood can be sharply curved and yet nearly flat further out, which only this shows.
FAR, PLAUSIBLE = 1.5, 3.0


_adjustment = eqx.filter_jit(FittedFrailty.adjustment)


def _variance(transitions: FittedFrailty) -> Scalar:
    transitions.check()
    return transitions.variance


class FrailtyVariance(Derived):
    # Tables end its interval here, and give no upper limit for an estimate that sits here.
    least: ClassVar[float] = 0.0

    def __init__(self) -> None:
        super().__init__(_variance)

    def review(self, estimates: Estimates, name: str) -> list[str]:
        node = estimates.nodes["transitions"]
        model, record = (
            estimates.fitted(node),
            estimates.solved[estimates.system_of(node.name)].info,
        )
        penalized, variance = node.block.penalized, float(model.variance)  # type: ignore[attr-defined]
        grid, extra = record.profile.index.to_numpy(), _adjustment(model)
        drop = record.objective - record.profile.to_numpy()
        if not penalized:
            drop = drop - np.asarray(extra.value(grid) - extra.value(variance))
        far = np.abs(np.log1p(grid) - np.log1p(variance)) > np.log(FAR)
        rivals = far & (drop < PLAUSIBLE * float(extra.unit))
        if not rivals.any() and estimates.errors([name])[0] <= MOST_ERROR * (1 + variance):
            return []
        if penalized:
            return [
                "The frailty variance is weakly determined, so it and the log hazard ratios owe "
                "something to the penalty, and tend to be too far from 0. Report their intervals, "
                "which are wide, and not the estimates alone."
            ]
        return [
            "The frailty variance is weakly determined. The likelihood then favours too low a "
            "value, which pulls the log hazard ratios towards 0, and the intervals of both cover "
            "too rarely. Use penalized=True."
        ]
