"""The curves that a survival model draws of itself, with the numbers at risk."""

import functools
from collections.abc import Hashable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from eeq.inference.curves import Curve, Times
from eeq.models.follow_up import FollowUp
from eeq.tables.table import Table


class OwnCurves:
    """For a block with a follow-up, whose fitted form has `risk` or `centred_baseline`."""

    def curves(self, fitted: PyTree, table: Table) -> Sequence[Curve]:
        """A curve for each cause, or for each stratum at the covariates' means."""
        regression = hasattr(fitted, "centred_baseline")
        follow_up: FollowUp = fitted.arrays.follow_up if regression else fitted.follow_up
        time, code = np.asarray(follow_up.time), np.asarray(follow_up.code)
        used = np.asarray(fitted.weights) > 0
        parts: list[tuple[str, Bool[np.ndarray, " n"], np.ndarray, functools.partial[Array]]] = []
        if regression:
            for levels, rows in _strata(follow_up, used):
                label = ", ".join(f"{name}={level}" for name, level in levels.items())
                risk = functools.partial(_at_means, levels)
                parts.append((label, rows, np.asarray(fitted.arrays.event) > 0, risk))
        elif hasattr(fitted, "time_lost"):
            for cause in np.unique(code[used & (code > 0)]).astype(int).tolist():
                risk = functools.partial(_risk, {"cause": cause})
                parts.append((f"cause {cause}", used, code == cause, risk))
        else:
            parts.append(("", used, np.asarray(fitted.event), functools.partial(_risk, {})))
        frequencies = table.sampling.frequencies
        counts = np.ones(len(time)) if frequencies is None else frequencies
        survival = hasattr(fitted, "survival") and not hasattr(fitted, "time_lost")
        about = "at the covariates' means" if regression and np.size(fitted.theta) else ""
        return [
            Curve(
                label,
                np.union1d(time[rows & events], time[rows].max()),
                risk,
                functools.partial(_at_risk, follow_up, counts * rows),
                survival,
                about,
            )
            for label, rows, events, risk in parts
        ]


def _strata(
    follow_up: FollowUp, used: Bool[np.ndarray, " n"]
) -> list[tuple[dict[str, Hashable], Bool[np.ndarray, " n"]]]:
    """The levels and rows of each stratum that the model uses."""
    if follow_up.stratum is None:
        return [({}, used)]
    stratum, sizes = np.asarray(follow_up.stratum), [len(each) for _, each in follow_up.strata]
    found = []
    for code in np.unique(stratum[used]):
        places = zip(follow_up.strata, np.unravel_index(code, sizes), strict=True)
        found.append(({name: each[i] for (name, each), i in places}, used & (stratum == code)))
    return found


def _risk(options: Mapping[str, int], fitted: PyTree, times: Times) -> Float[Array, " times"]:
    return fitted.risk(times, **options)


def _at_means(
    stratum: Mapping[str, Hashable], fitted: PyTree, times: Times
) -> Float[Array, " times"]:
    return -jnp.expm1(-fitted.centred_baseline(times, **stratum))


def _at_risk(follow_up: FollowUp, counts: Float[np.ndarray, " n"], times: Times) -> Times:
    at = times[:, None]
    inside = at <= np.asarray(follow_up.time)[None, :]
    if follow_up.entry is not None:
        # A row is at risk on (entry, time], but those who enter at 0 are shown there.
        entry = np.asarray(follow_up.entry)[None, :]
        inside &= (entry < at) | ((entry == 0) & (at == 0))
    return inside @ counts
