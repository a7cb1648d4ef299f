"""Which regressions a target reads, and the stack in which it reads them corrected."""

import ast
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Literal, TypeAlias, cast

from eeq.base.errors import ModelError, in_block, listing, nearest
from eeq.blocks.levels import ByLevel
from eeq.graph.block import Block
from eeq.graph.context import RESERVED, arguments
from eeq.models.base import Model
from eeq.models.debiasing.correction import CorrectionBlock
from eeq.models.debiasing.report import Representers
from eeq.models.debiasing.trial import decide
from eeq.models.glm import GLM
from eeq.models.learner import Learner
from eeq.models.multinomial import Multinomial
from eeq.models.network import Network
from eeq.models.propensity import Propensity
from eeq.models.upstream import behind, sources
from eeq.stack import Stack
from eeq.tables.formula import Factor, Formula, called, parse
from eeq.tables.table import Level

Riesz: TypeAlias = str | Network | Literal[False] | None
Regression: TypeAlias = GLM | Multinomial | Learner


def debias(
    stack: Stack, target: str, *, riesz: str | Network | Mapping[str, Riesz] | None = None
) -> Stack:
    """A stack in which a plug-in estimate is doubly robust, by Riesz regression.

    Each GLM, multinomial model or learner that the target reads, directly or through other blocks,
    is corrected along the Riesz representer α of the target's slopes in its predictions. Other
    models stay parametric. See Chernozhukov, Newey and Singh (2022). A target that is not linear in
    the predictions, such as IPW's, loses only its first-order error, and is not doubly robust.

    Args:
        stack: A stack that holds the plug-in.
        target: The name of the block to debias.
        riesz: How α is found. A right-hand side, such as `"treated * (age + sex)"`, gives its
            terms, and the variance then allows for its estimation. A `Network`, or by default a
            penalised basis, learns it from the regression's covariates, and is cross-fitted.
            A dictionary gives one of these for each regression that it names, or False to leave
            that one parametric.

    Returns:
        A stack in which `target` is the debiased estimate, and `<target>_plug_in` is what it was.
        `fit["<target>_riesz"]` is α by row. The blocks that it reads stay as they were, with their
        corrected forms in `<block>_debiased`.
    """
    if not isinstance(stack, Stack):
        raise ModelError(
            f"debias takes a Stack, before it is fitted, not a {type(stack).__name__}."
        )
    blocks = stack.blocks
    if not isinstance(target, str) or target not in blocks:
        raise ModelError(
            f"The stack has no block {target!r} to debias. {nearest(target, blocks)} Name a "
            "whole block, not one of its terms."
        )
    if isinstance(_model(blocks[target]), Learner):
        raise ModelError(f"{target!r} is a learner. Debias an estimate that reads it.")
    before = behind([target], blocks)
    if any(isinstance(_model(block), CorrectionBlock) for block in before.values()):
        raise ModelError(f"{target!r} is debiased already, or reads a block that is.")
    given = riesz if isinstance(riesz, Mapping) else {}
    parametric = [name for name, choice in given.items() if choice is False]
    reads = _reads(target, blocks, parametric)
    found = [name for name in blocks if name in reads and _is_regression(blocks[name])]
    found = [name for name in found if name != target]
    for name in given.keys() - found:
        raise ModelError(
            f"riesz= names {name!r}, which is no regression that {target!r} reads. "
            + nearest(name, found)
        )
    regressions = {k: cast(Regression, _model(blocks[k])) for k in found if k not in parametric}
    choices = {
        name: given.get(name) if isinstance(riesz, Mapping) else riesz for name in regressions
    }
    if isinstance(riesz, str):
        _check_shared(riesz, regressions)
    moved = _downstream(regressions, reads) | {target}

    def unused(name: str) -> str:
        return name if name not in blocks else unused(f"{name}_{target}")

    names = {name: unused(f"{name}_debiased") for name in blocks if name in moved - {target}}
    plug_in, added = unused(f"{target}_plug_in"), dict[str, Block]()
    for name, block in blocks.items():
        # A block that the target reads may read the target in turn.
        in_cycle = name in before and target in sources(block, blocks)
        kept = _wired(block, {target: plug_in}) if in_cycle or name == target else block
        added[plug_in if name == target else name] = kept
        if name in regressions:
            with in_block(name):
                correction = _correction(name, block, choices[name], target)
            added[names[name]] = _wired(correction, {k: v for k, v in names.items() if k != name})
        elif name in moved:
            added[names.get(name, name)] = _wired(block, names)
    excused = (*behind([plug_in], added), *(names[name] for name in regressions))
    built_from = behind([target, plug_in], added)
    report = Representers(target, plug_in, excused, tuple(parametric), built_from)
    return Stack(**added, **{unused(f"{target}_riesz"): report})


def _model(block: Block) -> Block:
    return block.example if isinstance(block, ByLevel) else block


def _is_regression(block: Block) -> bool:
    """Whether it gives a conditional mean, in the rows and the form that a correction expects."""
    kind = type(_model(block))
    known = (GLM.fitted, Multinomial.fitted, Propensity.fitted, Learner.fitted)
    return kind.fitted in known and getattr(kind, "row_weights", None) is Model.row_weights


def _reads(
    target: str, blocks: Mapping[str, Block], parametric: Collection[str]
) -> dict[str, list[str]]:
    """For the target and each block behind it, the blocks that define what it estimates."""
    reads: dict[str, list[str]] = {}
    pending = [target]
    while pending:
        if (name := pending.pop()) in reads:
            continue
        model = _model(blocks[name])
        if isinstance(model, Learner) and name in parametric:
            raise ModelError(f"{name!r} is a learner, so it cannot stay parametric. Correct it.")
        if name == target or name in parametric or not _is_regression(model):
            reads[name] = sources(blocks[name], blocks)
        else:
            # An offset shapes the model of the mean, but not which mean it is.
            options = (getattr(model, each) for each in ("chooser", "weight", "response"))
            named = [each for fn in options if fn for each in arguments(fn, blocks)]
            reads[name] = [each for each in named if each not in RESERVED]
        pending += reads[name]
    return reads


def _downstream(names: Collection[str], reads: Mapping[str, list[str]]) -> set[str]:
    """These blocks, and all that read them."""
    found = set(names)
    while more := {name for name, read in reads.items() if found.intersection(read)} - found:
        found |= more
    return found


def _wired(block: Block, names: Mapping[str, str]) -> Block:
    return block.replace(wiring=tuple((dict(block.wiring) | dict(names)).items()))


def _check_shared(riesz: str, regressions: Mapping[str, Regression]) -> None:
    """One formula must not make a regression conditional on what comes after it."""
    variables = set(parse(riesz, response=False).variables)
    formulas = {name: model.parsed for name, model in regressions.items()}
    for name, own in formulas.items():
        for other in formulas.values():
            if own.response is not None and own.response == other.response:
                continue
            later = {*other.variables, *getattr(other.response, "variables", ())}
            if extra := sorted(variables.intersection(later).difference(own.variables)):
                raise ModelError(
                    f"riesz= would make {name!r} conditional on {listing(extra)}, which only "
                    "another regression holds. Give a dictionary with a right-hand side for each "
                    f"of {listing(regressions)}."
                )


def _correction(name: str, block: Block, riesz: Riesz, target: str) -> Block:
    def correct(label: Level, model: Block) -> CorrectionBlock:
        if not (_is_regression(model) and isinstance(model, GLM | Multinomial | Learner)):
            raise ModelError(f"Its model for {label!r} cannot be corrected, unlike its first.")
        learned = not isinstance(riesz, str) and bool(model.parsed.variables)
        link, exposures = getattr(model, "link", "logit"), _exposures(model)
        return CorrectionBlock(
            name,
            label,
            _terms(model, riesz),
            learned,
            model.response,
            link if exposures and not learned else "identity",
            exposures,
            model,
            riesz if isinstance(riesz, Network) else None,
            functools.partial(decide, target),
            where=model.where,
            weight=model.weight,
        )

    if not isinstance(block, ByLevel):
        return correct(None, block)
    example = correct(None, block.example)
    return _in_each_level(block, correct, example)


def _exposures(model: Regression) -> tuple[str, ...]:
    """The columns that only an offset holds, if a correction can be made on the link's scale."""
    own = model.parsed
    if getattr(model, "link", "logit") not in ("identity", "log", "logit"):
        return ()
    covariates = dataclasses.replace(own, offsets=()).variables
    return tuple(name for name in own.variables if name not in covariates)


def _in_each_level(
    group: ByLevel, correct: Callable[[Level, Block], CorrectionBlock], example: CorrectionBlock
) -> ByLevel:
    return ByLevel(
        lambda table: {label: correct(label, x) for label, x in group.members(table).items()},
        f"{example.describe()} in each level",
        example.needs,
        example=example,
    )


def _terms(model: Regression, riesz: object) -> Formula:
    """The terms of α; or the features that it is learned from, which are the model's covariates."""
    own = model.parsed
    if isinstance(riesz, str):
        formula = parse(riesz, response=False)
        if formula.offsets or not formula.terms:
            raise ModelError(f"Give riesz={riesz!r} some terms, and no offset.")
        if shared := set(formula.variables) & set(getattr(own.response, "variables", ())):
            raise ModelError(
                f"riesz={riesz!r} holds {listing(sorted(shared))}, which is this regression's "
                "response. α is a function of the covariates, so remove it."
            )
        return formula
    if riesz is not None and not isinstance(riesz, Network):
        raise ModelError(
            f"riesz= gives it {riesz!r}. Give a right-hand side, an eeq.models.Network, or None "
            "for the default; in a dictionary, False leaves a regression parametric."
        )
    if riesz is not None and riesz.family != "gaussian":
        raise ModelError("α can have either sign, so give riesz= a Network with no family.")
    if getattr(model, "offset", None) is not None:
        raise ModelError(
            "Its offset= may depend on other columns than its formula's, so α cannot be learned "
            "from those. Give riesz= a right-hand side for it, with all that it is conditional on."
        )
    factors = [factor for term in own.terms for factor in term if factor.variables]
    coded = {factor.variables[0] for factor in factors if _codes_a_column(factor)}
    plain = [
        Factor(k, (k,), True, ast.Name(k, ast.Load())) for k in own.variables if k not in coded
    ]
    features = dict.fromkeys([*plain, *factors])
    text = " + ".join(factor.text for factor in features) or "1"
    return dataclasses.replace(
        own, text=text, response=None, terms=((), *((each,) for each in features)), offsets=()
    )


def _codes_a_column(factor: Factor) -> bool:
    tree = factor.tree
    return called(tree) == "C" and isinstance(tree, ast.Call) and isinstance(tree.args[0], ast.Name)
