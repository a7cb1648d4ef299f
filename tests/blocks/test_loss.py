"""A loss is minimised in its own argument."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import eeq


@pytest.mark.parametrize("block", [eeq.Intermediate, eeq.Derived])
def test_a_part_of_the_loss_in_another_block_is_held_fixed_with_a_warning(cohort, block):
    stack = eeq.Stack(
        square=block(lambda mean: mean**2),
        penalty=eeq.Intermediate(lambda square: square),
        mean=eeq.Loss(lambda mean, penalty, data: (data["time"] - mean) ** 2 + penalty),
    )
    with pytest.warns(eeq.EstimationWarning, match="'penalty', which is computed from its own"):
        assert_allclose(stack.fit(cohort)["mean"], cohort.time.mean())


def test_a_block_that_is_solved_for_draws_none(cohort):
    stack = eeq.Stack(
        spread=eeq.Equation(lambda spread, mean, data: (data["time"] - mean) ** 2 - spread, 1.0),
        mean=eeq.Loss(lambda mean, spread, data: (data["time"] - mean) ** 2 / spread),
    )
    assert_allclose(stack.fit(cohort).params, [np.var(cohort.time), cohort.time.mean()])
