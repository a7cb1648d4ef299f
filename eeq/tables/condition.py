"""A choice of rows that is written as text, such as `"S == 1 and arm in ['a', 'b']"`."""

import ast
import dataclasses
import functools
import itertools
import operator
import re
from collections.abc import Mapping
from typing import TypeAlias

from jaxtyping import Bool

from eeq.base.arrays import Either, namespace
from eeq.base.checks import require
from eeq.base.errors import DataError, ModelError
from eeq.tables.formula import called, operation
from eeq.tables.quoting import TEXT, Quoter
from eeq.tables.table import Labels, Level, observed_key

# As in R and pandas' queries, these bind less tightly than a comparison does.
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "!": " not "}
_SIGN = re.compile(rf"{TEXT}|&&?|\|\|?|~|!(?!=)")
_COMPARISONS = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_PLAIN = (bool, int, float, str)
Values: TypeAlias = "Either | Labels | Level"


@dataclasses.dataclass(frozen=True)
class Condition:
    """A function of `data`. It is never run as Python: only what `_value` knows is allowed."""

    text: str

    def __call__(self, data: Mapping[str, Either | Labels]) -> Bool[Either, " n"]:
        tree = _tree(self.text)
        if not any(map(_computes, ast.walk(tree))):
            return _truth(tree, data)
        surely, perhaps = _bounds(tree, data)
        require(
            surely == perhaps,
            f"In some rows where={self.text!r} turns on an undefined number, such as the log of a "
            'negative one. Decide those rows first, as in "x > 0 and log(x) < 1".',
        )
        return surely


@functools.lru_cache(maxsize=1024)
def condition(text: str) -> Condition:
    """Check the text, and give its function."""
    _tree(text)
    return Condition(text)


@functools.lru_cache(maxsize=1024)
def _tree(text: str) -> ast.expr:
    quoter = Quoter()
    code = _SIGN.sub(lambda found: _WORDS.get(found[0][0], found[0]), quoter.hide(text))
    try:
        tree = quoter.tree(f"({code}\n)")
        _check(tree)
    except (SyntaxError, ValueError):
        raise ModelError(
            f"The condition {text!r} cannot be read. Compare columns with ==, !=, <, > or in, "
            "and join the comparisons with and, or and not, as in \"S == 1 and arm != 'c'\". "
            "For anything else, give a function of `data`."
        ) from None
    return tree


def _check(node: ast.expr) -> None:
    if isinstance(node, ast.Compare):
        operands = [node.left]
        for kind, right in zip(node.ops, node.comparators, strict=True):
            if type(kind) in _COMPARISONS:
                operands.append(right)
            elif len(node.ops) > 1 or not isinstance(right, ast.List | ast.Tuple | ast.Set):
                raise SyntaxError
            elif isinstance(kind, ast.In | ast.NotIn) and right.elts:
                operands += right.elts
            else:
                raise SyntaxError
    elif isinstance(node, ast.BoolOp):
        operands = node.values
    elif isinstance(node, ast.UnaryOp):
        operands = [node.operand]
    elif isinstance(node, ast.Name) or _asks(node) or type(getattr(node, "value", None)) in _PLAIN:
        operands = []
    else:
        name, operands = operation(node)
        if name is None:
            raise SyntaxError
    for each in operands:
        _check(each)


def _asks(node: ast.expr) -> str | None:
    """The column, if the node is `observed(column)`."""
    if called(node) == "observed" and isinstance(node, ast.Call) and len(node.args) == 1:
        return getattr(node.args[0], "id", None) or str(ast.literal_eval(node.args[0]))
    return None


def _computes(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) or (isinstance(node, ast.Call) and not _asks(node))


def _bounds(node: ast.expr, data: Mapping[str, Values]) -> list[Bool[Either, " n"]]:
    """Where it holds if every comparison with NaN goes against it, and if every one goes for it."""
    if isinstance(node, ast.BoolOp):
        join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
        sides = zip(*(_bounds(each, data) for each in node.values), strict=True)
        return [functools.reduce(join, side) for side in sides]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return [side ^ True for side in _bounds(node.operand, data)[::-1]]
    truth = _truth(node, data)
    operands = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    operands = [each for each in operands if not isinstance(each, ast.List | ast.Tuple | ast.Set)]
    numbers = (_number(each, data) for each in operands if any(map(_computes, ast.walk(each))))
    unknown = functools.reduce(operator.or_, (x != x for x in numbers), False)
    return [truth & (unknown ^ True), truth | unknown]


def _truth(node: ast.expr, data: Mapping[str, Values]) -> Bool[Either, " n"]:
    values = _number(node, data)
    if not isinstance(node, ast.Compare | ast.BoolOp) and not _asks(node):
        require(
            (values == 0) | (values == 1),
            f"In where=, {ast.unparse(node)} is {{}}, which is neither true nor false. Compare it.",
            values,
        )
    return values != 0


def _number(node: ast.expr, data: Mapping[str, Values]) -> Either:
    values = _value(node, data)
    if isinstance(values, str):
        raise ModelError(f"In where=, {values!r} is text. Compare a column with it.")
    return values * 1.0


def _value(node: ast.expr, data: Mapping[str, Values]) -> Values:
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.Name):
        return data[node.id]
    if (name := _asks(node)) is not None:
        return data[observed_key(name)]
    if isinstance(node, ast.BoolOp):
        join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
        return functools.reduce(join, (_truth(each, data) for each in node.values))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return _truth(node.operand, data) ^ True
    if isinstance(node, ast.Compare):
        pairs = zip(node.ops, itertools.pairwise([node.left, *node.comparators]), strict=True)
        return functools.reduce(operator.and_, (_compare(op, *pair, data) for op, pair in pairs))
    name, operands = operation(node)
    values = [_number(each, data) for each in operands]
    return getattr(namespace(*values), str(name))(*values)


def _compare(
    kind: ast.cmpop, left: ast.expr, right: ast.expr, data: Mapping[str, Values]
) -> Bool[Either, " n"]:
    if isinstance(right, ast.List | ast.Tuple | ast.Set):
        matches = (_compare(ast.Eq(), left, each, data) for each in right.elts)
        return functools.reduce(operator.or_, matches) ^ isinstance(kind, ast.NotIn)
    sides = _value(left, data), _value(right, data)
    for text, other, node in zip(sides, sides[::-1], (right, left), strict=True):
        if isinstance(text, str) and not isinstance(other, Labels):
            raise DataError(
                f"where= compares {ast.unparse(node)}, which holds numbers, with the text "
                f"{text!r}. Compare it with a number."
            )
    return _COMPARISONS[type(kind)](*sides)
