"""Parse a formula, and evaluate its elementwise factors in NumPy or JAX."""

import ast
import dataclasses
import functools
import re
from collections.abc import Mapping

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS

from eeq.base.arrays import Either, Namespace
from eeq.base.errors import ModelError
from eeq.tables.quoting import MODULES, Quoter
from eeq.tables.terms import expand

_OPERATORS = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Mod: "mod",
    ast.FloorDiv: "floor_divide", ast.Pow: "power", ast.USub: "negative", ast.UAdd: "positive",
    ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal",
    ast.Eq: "equal", ast.NotEq: "not_equal",
    ast.BitAnd: "logical_and", ast.BitOr: "logical_or", ast.Invert: "logical_not",
}  # fmt: skip
_FUNCTIONS = {
    "log", "log1p", "log2", "log10", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "abs",
    "sin", "cos", "tan", "tanh", "arctan", "sign", "floor", "ceil", "minimum", "maximum", "power",
    "clip", "where",
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Factor:
    """One factor of a term: a column, or a Python expression of columns."""

    text: str
    variables: tuple[str, ...]
    elementwise: bool  # whether `evaluate` can compute it, given numeric columns
    tree: ast.expr = dataclasses.field(compare=False, repr=False)

    @property
    def bare(self) -> bool:
        return isinstance(self.tree, ast.Name)

    def evaluate(self, columns: Mapping[str, Either], xp: Namespace) -> Either:
        return _evaluate(self.tree, columns, xp)


@dataclasses.dataclass(frozen=True)
class Formula:
    text: str
    response: Factor | None
    terms: tuple[tuple[Factor, ...], ...]  # the intercept is the empty term
    offsets: tuple[Factor, ...]

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The columns of the right-hand side."""
        factors = [factor for term in (*self.terms, self.offsets) for factor in term]
        return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))


def parse(text: str, *, response: bool) -> Formula:
    """Parse `y ~ a + b` if `response`, else a right-hand side alone."""
    if not isinstance(text, str):
        raise ModelError(f'A formula is text, such as "age + sex", not {text!r}.')
    formula = _parse(text.strip().removeprefix("~").strip() or "1")
    if response and formula.response is None:
        raise ModelError(f'The formula {text!r} has no response. Write it as "y ~ {text}".')
    if not response and formula.response is not None:
        raise ModelError(f"Give only the right-hand side of the formula {text!r}, after the ~.")
    return formula


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> Formula:
    quoter = Quoter()
    try:
        _check_tokens(text)
        parsed = expand(_hide_names(text, quoter))
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", quoter.show(str(error))).splitlines()[0][:200]
        raise ModelError(
            f"The formula {text!r} cannot be read: {reason} Name each column, and put "
            "names with spaces or signs in `backticks`."
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not isinstance(right, formulaic.SimpleFormula):
        raise ModelError(f"The formula {text!r} has parts split by |, which eeq does not use.")
    response = None
    if left is not None:
        if len(left) != 1 or len(left[0].factors) != 1:
            raise ModelError(f"The formula {text!r} needs one response, left of the ~.")
        response = _factor(left[0].factors[0], quoter)
    terms, offsets = [], []
    known = {each: _factor(each, quoter) for each in {f for term in right for f in term.factors}}
    for term in right:
        factors = tuple(known[each] for each in term.factors if each.expr != "1")
        if any(called(each.tree) == "offset" for each in factors):
            if len(factors) > 1 or not factors[0].elementwise:
                raise ModelError(
                    f"In {text!r}, an offset must stand alone and be arithmetic on columns, "
                    "as in offset(log(years))."
                )
            offsets.append(factors[0])
        else:
            terms.append(factors)
    return Formula(text, response, tuple(terms), tuple(offsets))


def _check_tokens(text: str) -> None:
    tokens = [token.token for token in tokenize(text)]
    if "." in tokens:
        raise ModelError(f"In the formula {text!r}, a dot is not expanded. Name each column.")
    for index, token in enumerate(tokens[1:-1], 1):
        if token in ("^", "**") and tokens[index - 1] != ")":
            base, power = tokens[index - 1], tokens[index + 1]
            raise ModelError(
                f"In the formula {text!r}, {base}{token}{power} means just {base}. "
                f"For the power, write I({base}**{power})."
            )


def _hide_names(text: str, quoter: Quoter) -> str:
    """The formula with placeholders for awkward names, in those factors that are Python code."""
    for token in reversed(list(tokenize(text))):
        if token.kind is Token.Kind.PYTHON:
            start = text.index(token.token, token.source_start)
            text = text[:start] + quoter.hide(token.token) + text[start + len(token.token) :]
    return text


def _factor(factor: ParsedFactor, quoter: Quoter) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr, (factor.expr,), True, ast.Name(factor.expr, ast.Load()))
    text, tree = quoter.show(factor.expr), quoter.tree(factor.expr)
    for node in ast.walk(tree):
        if isinstance(node, ast.BitXor):
            raise ModelError(f"In {text}, ^ is not a power. Write ** instead.")
    variables = tuple(dict.fromkeys(column_nodes(tree).values()))
    return Factor(text, variables, bool(variables) and _elementwise(tree), tree)


def column_nodes(tree: ast.expr) -> dict[ast.expr, str]:
    """The nodes that stand for columns. Where a name stands decides, so `C(C)` has one."""
    others: list[ast.expr] = []
    found: dict[ast.expr, str] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in MODULES:
            others += [] if hasattr(node.value, "quoted") else [node.value]
        elif isinstance(node, ast.Call):
            others.append(node.func)
            if called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                found[node] = str(node.args[0].value)
            elif called(node) == "C":
                options = [*node.args[1:], *(each.value for each in node.keywords)]
                others += [each for each in options if getattr(each, "id", "") in TRANSFORMS]
            elif getattr(node.func, "attr", "") == "astype":
                others += node.args
        elif isinstance(node, ast.Name) and node not in others:
            found[node] = node.id
    return found


def called(node: ast.expr) -> str | None:
    """The name of the function that a node calls, less any `np.`."""
    if not isinstance(node, ast.Call):
        return None
    if isinstance(node.func, ast.Attribute) and getattr(node.func.value, "id", "") == "np":
        return node.func.attr
    return getattr(node.func, "id", None)


def operation(node: ast.expr) -> tuple[str | None, list[ast.expr]]:
    """The NumPy function that a node applies, if it is elementwise, and its operands."""
    if isinstance(node, ast.BinOp):
        return _OPERATORS.get(type(node.op)), [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS.get(type(node.op)), [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return _OPERATORS.get(type(node.ops[0])), [node.left, node.comparators[0]]
    if isinstance(node, ast.Call) and not node.keywords:
        name = called(node)
        if name in ("I", "offset") and len(node.args) == 1:
            return "positive", node.args
        return (name if name in _FUNCTIONS else None), node.args
    return None, []


def _elementwise(node: ast.expr) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float)
    name, operands = operation(node)
    return isinstance(node, ast.Name) or (name is not None and all(map(_elementwise, operands)))


def _evaluate(node: ast.expr, columns: Mapping[str, Either], xp: Namespace) -> Either:
    if isinstance(node, ast.Name):
        return columns[node.id]
    if isinstance(node, ast.Constant):
        return node.value
    name, operands = operation(node)
    values = [_evaluate(operand, columns, xp) for operand in operands]
    if name == "power":
        return values[0] ** values[1]  # whole powers stay exact, and differentiable at 0
    # Comparisons become 0 and 1 at once, since NumPy adds booleans as a logical "or".
    return xp.asarray(getattr(xp, str(name))(*values), dtype=float)
