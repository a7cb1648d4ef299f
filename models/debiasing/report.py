"""What a debiased fit shows: α by row, what was corrected and what was not, and its warnings."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from eeq.base.errors import ModelError, listing
from eeq.blocks.equations import Equation
from eeq.blocks.gmm import GMM
from eeq.engine.estimates import Estimates, is_closed_form
from eeq.graph.block import Block
from eeq.graph.nodes import Node, ancestors
from eeq.models import crossfit, orthogonality
from eeq.models.debiasing.correction import CorrectionBlock, Directions, Residuals, residuals
from eeq.models.glm import GLM
from eeq.models.learner import Learner
from eeq.models.multinomial import Multinomial
from eeq.runtime.backend import HOST

# α is extreme if one row's is this many times the mean size, and gives this share of Σ w α².
EXTREME_FACTOR, EXTREME_SHARE = 20, 0.1
# Overlap fails if this share of the target's slopes lies where α exceeds that of every row.
UNCOVERED_SHARE = 0.05
# Or if this share lies beyond the range of one covariate.
OUTSIDE_SHARE = 0.01


class Representer(NamedTuple):
    """One regression's α, for each term of the target."""

    node: Node
    block: CorrectionBlock
    regression: str
    coefficients: Float[np.ndarray, "terms levels p"]
    alpha: Float[np.ndarray, "terms levels rows"]  # times the regression's where= and weight=
    residuals: Residuals
    unbounded: bool  # whether the target reads a combination of terms that no row determines


class Representers(Block):
    """`fit[block]` is α by row. It estimates nothing."""

    target: str
    plug_in: str
    # The blocks that are kept for comparison or are working parts, and need not be orthogonal.
    excused: tuple[str, ...]
    parametric: tuple[str, ...]  # the regressions that riesz= leaves as they are
    built_from: Mapping[str, Block] = eqx.field(compare=False)

    def describe(self) -> str:
        return f"α by row, for {self.target}"

    def among(self, blocks: Mapping[str, Block]) -> Block:
        changed = [k for k, block in self.built_from.items() if blocks.get(k) is not block]
        if changed:
            raise ModelError(
                f"{listing(changed)} changed after {self.target!r} was debiased, and the "
                "correction would not follow. Replace blocks first, and then call eeq.debias."
            )
        return self

    def report_on(self, fit: Estimates) -> pd.DataFrame:
        terms, table, columns = (
            fit.select([self.target]),
            fit.table,
            dict[tuple[str, str], np.ndarray](),
        )
        for each in self._representers(fit):
            levels = each.block.levels(table)[1:] if each.alpha.shape[1] > 1 else [None]
            for level, values in zip(levels, each.alpha.swapaxes(0, 1), strict=True):
                name = each.regression if level is None else f"{each.regression}: {level}"
                columns |= {(name, term): row for term, row in zip(terms, values, strict=True)}
        if len(terms) == 1:
            return pd.DataFrame({name: x for (name, _), x in columns.items()}, table.index)
        return pd.DataFrame(columns, table.index)

    def _representers(self, fit: Estimates) -> Iterator[Representer]:
        """α is the slope of the estimate in each row's response, which the sweep finds."""
        terms, rows, weights = fit.select([self.target]), fit.problem.table.n, fit.weights
        sweep = fit.plan.sweep(HOST, fit.problem.inputs, fit.solution)
        bars, found = sweep.seeds(terms), []
        for system, solved in reversed(fit.solved.items()):
            own = [node for node in system.members if isinstance(node.block, CorrectionBlock)]
            if own and any(node.name in bars for node in system.members):
                parts = [bars.get(x.name, np.zeros((len(terms), x.size))) for x in system.members]
                point, gates = system.scope.restrict(fit.point), sweep.gate_array(system)
                adjoint = system.adjoint(HOST, point, solved, gates, np.hstack(parts))
                found += [(node, system.split(adjoint)[node.name]) for node in own]
            sweep.through(bars, np.zeros((len(terms), len(fit.point.weights))), [system])
        for node, adjoint in reversed(found):
            assert isinstance(node.block, CorrectionBlock)
            directions, left = fit.point.arrays[node.name], residuals(node, fit.nodes, fit.point)
            left = Residuals(left.weights[:rows], left.values[:, :rows])
            slopes = -adjoint.reshape(len(terms), directions.levels, -1) * weights.sum()
            alpha = slopes @ (directions.whitening.T @ directions.values[:, :rows])
            alpha *= left.weights / np.where(weights > 0, weights, 1)
            free, every = (
                np.linalg.norm(x, axis=(1, 2)) for x in (slopes @ directions.free, slopes)
            )
            name = node.block.regression + node.name.removeprefix(node.group)
            yield Representer(
                node, node.block, name, slopes, alpha + 0.0, left, any(free > 1e-6 * every)
            )

    def _behind(self, fit: Estimates) -> list[Node]:
        """All that the target reads, but for the regressions behind their own corrections."""
        found = fit.nodes_of(self.target)
        for node in found:
            own = node.block.regression if isinstance(node.block, CorrectionBlock) else None
            read = (fit.nodes[name] for name in node.reads)
            found += [each for each in read if each.group != own and each not in found]
        return found

    def remarks(self, fit: Estimates, name: str) -> list[str]:
        behind = self._behind(fit)
        corrections = {x.group: x.block for x in behind if isinstance(x.block, CorrectionBlock)}
        lines = [
            f"{self.target} is debiased; {self.plug_in} is its value before the correction, and "
            f"fit[{name!r}] has α by row."
        ] * bool(corrections)
        lines += [_described(block) for block in corrections.values()]
        models = (x for x in behind if x.group != self.target and _is_model(x))
        others = [node.block.own_name(node.group) for node in models]
        if others:
            lines.append(
                f"Not corrected: {listing(dict.fromkeys(others))}. Each stays parametric, so "
                f"{self.target} is biased if it is wrong."
            )
        learners = {k for k, node in fit.nodes.items() if isinstance(node.block, Learner)}
        naive = [
            node.group
            for node in fit.targets
            if node.group in self.excused and ancestors(fit.nodes, node.name) & learners
        ]
        if naive := [each for each in dict.fromkeys(naive) if each not in corrections]:
            lines.append(
                f"The intervals of {', '.join(naive)} leave out the learners' errors, and are "
                "not valid."
            )
        return lines

    def review(self, fit: Estimates, name: str) -> list[str]:
        behind = self._behind(fit)
        if not any(isinstance(node.block, CorrectionBlock) for node in behind):
            return [
                f"{self.target!r} reads no regression or learner that can be corrected, so it is "
                "still the plug-in, and is not doubly robust."
            ]
        texts = [
            f"{self.target!r} reads {node.name!r} through a group of models whose members cannot "
            "be known beforehand, so it is not corrected. Give each model a block of its own."
            for node in behind
            if isinstance(node.block, GLM | Multinomial | Learner)
            and node.group != self.target
            and node.block.own_name(node.group) not in self.parametric
        ]
        representers = list(self._representers(fit))
        if not any(each.alpha.any() for each in representers):
            texts.append(
                f"{self.target!r} has no slope in its regressions' predictions, so nothing "
                "corrects it. If it is a step function of them, as a threshold is, smooth it."
            )
        for each in representers:
            texts += _extreme(each, fit) or _uncovered(each, fit, self.target) or _outside(each)
            texts += _leans_on_alpha(each, fit, self.target) if each.block.learned else []
        return texts


def _is_model(node: Node) -> bool:
    """Whether it is a nuisance with parameters, rather than a step from the predictions."""
    if not node.terms or is_closed_form(node) or isinstance(node.block, CorrectionBlock):
        return False
    equation = isinstance(getattr(node.block, "gmm", node.block), Equation | GMM)
    return not (equation and node.block.wiring)


def _described(block: CorrectionBlock) -> str:
    columns = ", ".join(block.formula.variables)
    if block.learned:
        learner = "a penalised basis" if block.network is None else "a network"
        text = f"For {block.regression}, α is cross-fitted by {learner} in {columns}"
        text += ", and then held fixed."
    else:
        text = f"For {block.regression}, α is linear in {block.formula.text}."
    if extra := [x for x in block.formula.variables if x not in block.model.parsed.variables]:
        text += f" So the corrected model is conditional on {', '.join(extra)} as well."
    if block.scale != "identity":
        text += f" It is corrected on the {block.scale} scale."
    return text


def _extreme(each: Representer, fit: Estimates) -> list[str]:
    if each.unbounded:
        return [
            f"α is infinite for {each.regression!r}: the target reads it at a combination of the "
            "terms of riesz= that none of its rows has. Positivity fails there, and the estimate "
            "rests on extrapolation. Restrict the population, or coarsen those terms."
        ]
    size, weights = np.abs(each.alpha).reshape(-1, len(fit.weights)), fit.weights
    one = weights / np.maximum(fit.frequencies, 1)
    with np.errstate(invalid="ignore"):
        factors = size * weights.sum() / (size @ weights)[:, None]
        shares = one * size**2 / (size**2 @ weights)[:, None]
    factors = np.where(shares > EXTREME_SHARE, factors, 0)
    if factors.max() <= EXTREME_FACTOR:
        return []
    worst = np.unravel_index(factors.argmax(), factors.shape)
    row = fit.table.describe(np.arange(len(weights)) == worst[1])
    return [
        f"α is extreme for {each.regression!r}: in {row} it is {factors[worst]:.0f} times its mean "
        f"size, and gives {shares[worst]:.0%} of the sum of its squares. Estimates and intervals "
        "may be unstable. Check positivity, and restrict the population or simplify riesz=."
    ]


def _uncovered(each: Representer, fit: Estimates, target: str) -> list[str]:
    """A smooth α stays moderate in the rows, however little they overlap with what is read.

    But it goes on growing beyond them. So measure the target's slopes where α is larger than in
    any row of the same fold; with overlap, they add up to about what one row stands for.
    """
    name, rows, weights = each.node.name, len(fit.weights), fit.weights
    directions, used = fit.point.arrays[name], each.residuals.weights > 0
    fold = np.zeros(rows, int) if each.block.decided.fold is None else each.block.decided.fold
    systems = fit.plan.systems[fit.plan.systems.index(fit.system_of(name)) + 1 :]

    def slope(term: str, probed: Directions) -> float:
        point = fit.point._replace(arrays=fit.point.arrays | {name: probed})
        sweep = fit.plan.sweep(HOST, fit.problem.inputs, fit.solution._replace(point=point))
        bars = sweep.seeds([term])
        sweep.through(bars, np.zeros((1, len(point.weights))), systems)
        return bars[name][0, 0] if name in bars else 0.0

    worst = 0.0
    for term, slopes in zip(fit.select([target]), each.coefficients, strict=True):
        size = np.abs(slopes @ directions.whitening.T @ directions.values[:, :rows])
        edge = np.full(directions.edge.shape, np.inf)
        for own in (fold == k for k in np.unique(fold[used])):
            edge[:, :rows][:, own] = size[:, own & used].max(axis=1, keepdims=True) * (1 + 1e-6)
        if size.max() > 1e-8 * np.abs(each.alpha).max():
            probes = (directions.replace(probe=slopes, edge=x) for x in (edge, np.zeros_like(edge)))
            beyond, total = np.array([slope(term, x) for x in probes]) - slope(term, directions)
            worst = max(worst, beyond / max(total, beyond) if beyond > 0 else 0)
    chance = EXTREME_FACTOR * (fold.max() + 1) / np.count_nonzero(weights)
    if worst <= max(UNCOVERED_SHARE, chance):
        return []
    return [
        f"α is extreme for {each.regression!r}: about {worst:.0%} of what the target reads "
        "from it lies where α is larger than in any of its rows. Positivity fails there, and the "
        "estimate rests on extrapolation. Restrict the population, or change the intervention."
    ]


def _outside(each: Representer) -> list[str]:
    """A learned α cannot grow along a feature that does not vary, or far beyond its range."""
    share, feature = each.block.decided.outside
    if share <= OUTSIDE_SHARE:
        return []
    return [
        f"α is extreme for {each.regression!r}: about {share:.0%} of what the target reads from it "
        f"lies at values of {feature} beyond those of its rows, at that treatment. Positivity "
        "fails there, and the estimate rests on extrapolation. Restrict the population, or change "
        "the intervention."
    ]


def _leans_on_alpha(each: Representer, fit: Estimates, target: str) -> list[str]:
    """An error in a learned α matters as far as the residuals can be predicted.

    Learning α errs by about α/√n in each direction, so it moves the estimate by about the root
    sum of squares of w α times the predictable residual.
    """
    weights, left = each.residuals
    source = fit.plan.prepare(fit.table)[each.node.name].terms.source
    x, used = source.features(source.table, ()), weights > 0
    along = orthogonality.directions(x, np.zeros(len(x)), x[used])[used]
    root = np.sqrt(weights[used])[:, None]
    along = along / np.maximum(np.linalg.norm(along, axis=0), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(along * root, left.T[used] * root)
    predictable = np.zeros(left.shape)
    predictable[:, used] = (along @ slopes).T
    scaled = each.alpha * fit.weights / np.sqrt(np.maximum(fit.frequencies, 1)) / fit.weights.sum()
    moved, whole = (((scaled * x).sum(axis=1) ** 2).sum(axis=1) for x in (predictable, left))
    units = np.unique(crossfit.units(fit.table)[used]).size
    excess = np.maximum(moved - orthogonality.CHANCE * whole * rank / units, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.nan_to_num(np.sqrt(excess) / fit.errors(fit.select([target]))).max()
    if ratio <= orthogonality.MOST_MOVEMENT:
        return []
    curved = " The target is not linear in these predictions, so it needs them to be nearly right."
    return [
        f"The residuals of {each.regression!r} can be predicted from its covariates, so {target!r} "
        "leans on the learned α. Its interval leaves out the errors in that, which can be many "
        f"standard errors.{curved * each.block.decided.curved} Improve that regression, or give "
        "riesz= a formula, whose sampling error is counted."
    ]
