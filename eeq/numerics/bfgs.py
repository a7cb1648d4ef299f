"""Get close to a large regression's minimum from gradients alone.

A Jacobian costs a pass for each parameter, and a gradient just one. In whitened coordinates the
curvature is nearly the same in all directions, so BFGS needs few steps and no line search. It
only proposes a start: Newton's method still decides whether there is a root.
"""

from collections.abc import Callable

import numpy as np

MOST_STEPS = 25


def approach(
    gradient: Callable[[np.ndarray], np.ndarray], start: np.ndarray, total_weight: float
) -> np.ndarray | None:
    """A point at which the steps have become negligible, or None if they do not."""
    x, slope, identity = start, gradient(start), np.eye(len(start))
    inverse = identity / total_weight
    with np.errstate(all="ignore"):
        for count in range(MOST_STEPS):
            step = -inverse @ slope
            if np.abs(step).max() <= 1e-9 * min(np.abs(x).max(), 1):
                return x + step
            longest = np.maximum(np.linalg.norm(x), 1)
            step = step * longest / np.maximum(np.linalg.norm(step), longest)
            x, before = x + step, slope
            slope = gradient(x)
            change = slope - before
            if not (curvature := change @ step) > 0:
                return None
            if count == 0:
                inverse = identity * curvature / (change @ change)
            turn = identity - np.outer(step, change) / curvature
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
    return None
