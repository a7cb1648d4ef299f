"""What a fit's treatment weights are, and whether they, or a user's own, balance the covariates."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eeq import Fit, ModelError
from eeq.estimators.weighting.covariates import THRESHOLD
from eeq.estimators.weighting.sources import RowValues, WeightSource
from eeq.extend import COLOURS, Summary, plot_axes, plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def propensities(fit: Fit) -> pd.DataFrame:
    """Each row's propensity and treatment weight, under the data's index.

    Args:
        fit: A fit that weights for treatment.

    Returns:
        A column for each level's probability, such as `A=1`, and `weight`, which leaves out any
        sampling weight. With weights that were given, only `weight`.
    """
    source = WeightSource.of(fit)
    sample, model = source.sample(), source.model()
    given = hasattr(model, "weight")
    columns = {} if given else dict(zip(sample.labels, model.probabilities(), strict=True))
    return pd.DataFrame(columns | {"weight": source.weight(sample)}, sample.table.index)


def balance(
    fit: Fit | pd.DataFrame,
    covariates: str | None = None,
    *,
    treatment: str | None = None,
    weights: RowValues | None = None,
    reference: Hashable = None,
) -> pd.DataFrame:
    """How far each level of treatment is from the reference, before and after weighting.

    Args:
        fit: A fit, whose sampling weights and frequencies count on both sides; or data.
        covariates: A formula's right-hand side; by default that of the propensity model.
        treatment: The treatment column; by default that of the propensity model.
        weights: Your own treatment weights: the name of a column or a block, a function of blocks
            and `data` as in a model's `weight=`, or a value for each row. By default, the fit's.
        reference: The level that the others are compared with; by default the fit's, or the first.

    Returns:
        A row for each covariate and level but the reference. The columns are the level's `mean`,
        the `reference` level's mean, their standardized difference `smd` and the
        Kolmogorov-Smirnov distance `ks`, each `_before` and `_after`. `attrs["effective_size"]`
        has each level's effective sample size `before` and `after`.
    """
    source = WeightSource.of(fit)
    found = source.sample(treatment, reference)
    weight = source.weight(found, weights)
    columns, compare = found.compare(source.covariates() if covariates is None else covariates)
    first, *others = found.labels
    values, sizes = {}, {}
    for when, each in (("before", 1.0), ("after", weight)):
        means = compare.means(each)
        values[f"mean_{when}"] = means[1:].ravel()
        values[f"reference_{when}"] = np.tile(means[0], len(others))
        for name, gaps in (("smd", compare.smd(each)), ("ks", compare.ks(each))):
            # Exact balance reads as 0, not as its rounding error.
            values[f"{name}_{when}"] = np.where(np.abs(gaps) < 1e-10, 0, gaps).ravel()
        sizes[when] = dict(zip(found.labels, found.effective_sizes(each).tolist(), strict=True))
    names = [f"{a}: {name}" if len(others) > 1 else name for a in others for name in columns]
    result = Summary(values, index=pd.Index(names, name="covariate"))
    used = weight[found.sampling > 0]
    result.attrs["effective_size"] = sizes
    result.attrs["notes"] = (
        f"{' and '.join(others)} against {first}. "
        f"The weights run from {used.min():.3g} to {used.max():.3g}.",
        *(
            f"Effective sample size of {a}: {sizes['before'][a]:,.1f} before, {after:,.1f} after."
            for a, after in sizes["after"].items()
        ),
    )
    return result


def plot_balance(
    fit: Fit | pd.DataFrame,
    covariates: str | None = None,
    *,
    treatment: str | None = None,
    weights: RowValues | None = None,
    reference: Hashable = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the absolute standardized mean differences before and after weighting.

    Args:
        fit: A fit or data, as for `balance`, as are `covariates`, `treatment`, `weights` and
            `reference`.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    table = balance(fit, covariates, treatment=treatment, weights=weights, reference=reference)
    table = table[["smd_before", "smd_after"]].abs().sort_values("smd_before")
    ax, position = plot_axes(ax, (6.4, max(2.4, 1.2 + 0.28 * len(table)))), np.arange(len(table))
    ax.axvline(THRESHOLD, color="0.6", linewidth=0.8, linestyle="--")
    ax.hlines(position, table.smd_before, table.smd_after, color="0.8", linewidth=1)
    ax.plot(table.smd_before, position, "o", color=COLOURS[1], mfc="white", label="before")
    ax.plot(table.smd_after, position, "o", color=COLOURS[0], label="after", clip_on=False)
    ax.set_yticks(position, [plot_label(name) for name in table.index])
    ax.set(xlabel="absolute standardized mean difference", ylim=(-0.6, len(table) - 0.4))
    ax.set_xlim(left=0)
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_propensity(
    fit: Fit | pd.DataFrame,
    *,
    of: Hashable = None,
    bins: int = 30,
    treatment: str | None = None,
    scores: RowValues | None = None,
    weights: RowValues | None = None,
    reference: Hashable = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a histogram of the propensities in each level of treatment, to show their overlap.

    Args:
        fit: A fit or data, as for `balance`, as are `treatment` and `reference`.
        of: The level whose probability is drawn; by default the first after the reference.
        bins: The number of bins.
        scores: Your own probabilities of that level, in any form that `weights` takes.
        weights: Your own treatment weights, as for `balance`. The histograms are then weighted,
            and should coincide.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    source = WeightSource.of(fit)
    found = source.sample(treatment, reference)
    levels = found.treatment.levels
    if of is not None and of not in levels:
        raise ModelError(f"of={of!r} is not a level of the treatment. Choose from {levels}.")
    shown = 1 if of is None else levels.index(of)
    chance = source.scores(found, levels[shown], scores)
    mass = found.sampling * (1 if weights is None else source.weight(found, weights))
    edges, ax = np.histogram_bin_edges(chance[found.sampling > 0], bins), plot_axes(ax)
    for a, label in enumerate(found.labels):
        own = mass * (found.level == a)
        heights = np.histogram(chance, edges, weights=own / own.sum())[0]
        colour = COLOURS[a % len(COLOURS)]
        ax.stairs(heights, edges, color=colour, fill=True, alpha=0.25)
        ax.stairs(heights, edges, color=colour, linewidth=1.2, label=plot_label(label))
    ax.set_xlabel(plot_label(f"probability of {found.labels[shown]}"))
    ax.set_ylabel("share of group" if weights is None else "weighted share of group")
    ax.legend(frameon=False)
    return ax
