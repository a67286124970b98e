"""Formulas: parsed with Python's own parser, and evaluated from a fixed list of operations.

Nothing in a formula is ever run as code, so a formula from a model file is safe to use.
"""

import ast
import copy
import itertools
import operator
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, suggest, warn
from geogwen.prepare.columns import find_column, fold, to_variable

MAX_TERMS = 200
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "logit": lambda share: np.log(share / (1 - share)),
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "I": np.positive,
}
LOGARITHMS = {"log": np.e, "log2": 2.0, "log10": 10.0}
_REMEDIES = {
    "logit": "logit needs shares above 0 and below 1. Divide percentages by 100. For shares of "
    'exactly 0 or 1, model the counts with family="binomial" and trials=.',
    "log": "A logarithm needs values above 0. For counts that can be 0, use log1p(...), or "
    'family="poisson" for the response.',
    "sqrt": "A square root needs values of 0 or more.",
}
_OPERATORS: dict[type, tuple[Callable[[Any, Any], Any], str]] = {
    ast.Add: (operator.add, "plus"),
    ast.Sub: (operator.sub, "minus"),
    ast.Mult: (operator.mul, "times"),
    ast.Div: (operator.truediv, "per"),
    ast.Pow: (operator.pow, "pow"),
}
_TOKEN = re.compile(
    r"""`(?P<quoted>(?:[^`]|``)+)` | Q\(\s*(?P<mark>["'])(?P<called>.+?)(?P=mark)\s*\)
    | (?:np\.)?(?P<function>[\w.]+)\s*\(
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?!\ *[\w.])
    | (?P<word>[\w.]+(?:\ +[\w.]+)*) | (?P<sign>[-+*/:^(){}\s]) | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_POLY = re.compile(r"(?P<base>[^,~]+),\s*(?:degree\s*=\s*)?(?P<degree>\d)\b")
_SPLINES = "bs", "ns", "cr", "cc", "rcs", "spline", "pspline", "te", "ti", "lo"
_SIGNS = {":": "@", "^": "**", "{": "I(", "}": ")", "\n": " "}


@dataclass(frozen=True)
class Factor:
    """One expression of a formula: a column, a category, or arithmetic on columns."""

    text: str
    node: ast.expr = field(compare=False)
    is_smooth: bool = field(default=False, compare=False)  # it was written inside s()

    @property
    def column(self) -> str | None:
        """The column, if the expression is only that, or that inside C()."""
        node = (
            self.node.args[0] if self.is_category and isinstance(self.node, ast.Call) else self.node
        )
        return node.id if isinstance(node, ast.Name) else None

    @property
    def is_category(self) -> bool:
        return isinstance(self.node, ast.Call) and _called(self.node) == "C"

    @property
    def column_nodes(self) -> list[ast.Name]:
        functions = {id(node.func) for node in ast.walk(self.node) if isinstance(node, ast.Call)}
        names = (node for node in ast.walk(self.node) if isinstance(node, ast.Name))
        return [node for node in names if id(node) not in functions]

    @property
    def columns(self) -> list[str]:
        return [node.id for node in self.column_nodes]

    @property
    def name(self) -> str:
        return self.column or _readable(self.node)

    @property
    def powers(self) -> Counter[str]:
        """The expressions that this one multiplies, each with its whole power."""
        return _powers(self.node)

    @property
    def outermost(self) -> tuple[str, "Factor"]:
        """The function that is applied last, if any, and what it is applied to."""
        if not isinstance(self.node, ast.Call):
            return "", self
        inner = Factor(ast.unparse(self.node.args[0]), self.node.args[0])
        return inner.outermost if _called(self.node) == "I" else (_called(self.node), inner)

    def evaluate(self, frame: pd.DataFrame, aloud: bool = True, strict: bool = True) -> np.ndarray:
        """Return the value in each row. If `aloud`, point out values that look wrong.

        A row in which there is no finite value is refused if `strict`, and otherwise missing.
        """
        names = dict.fromkeys(self.columns)
        columns = {name: to_variable(find_column(frame, name), aloud) for name in names}
        return np.broadcast_to(_evaluate(self.node, columns, frame.index, strict), len(frame))


def quote(name: object) -> str:
    """Return a column's name as a formula spells it."""
    text = str(name)
    return text if text.isidentifier() else "`" + text.replace("`", "``") + "`"


def parse(formula: str) -> tuple[Factor, list[tuple[Factor, ...]]]:
    """Return the response, and each term as the factors that it multiplies."""
    sides, names = [""], list[str]()
    for token in _TOKEN.finditer(formula):
        name = token["called"] or token["word"] or (token["quoted"] or "").replace("``", "`")
        if name:
            sides[-1] += f" _{len(names)} "
            names.append(name)
        elif token["function"]:
            sides[-1] += _function(token["function"], formula[token.end() :]) + "("
        elif token["number"]:
            sides[-1] += f" {min(float(token['number']), 1e308)!r}".removesuffix(".0") + " "
        elif token["sign"]:
            sides[-1] += _SIGNS.get(token[0], token[0])
        elif token[0] == "~":
            sides.append("")
        else:
            raise InputError(
                f"The formula cannot use {token[0]!r}. Write it as y ~ a + b, and put backticks "
                "around a column name that has such a sign in it: `income ($)`."
            )
    try:
        left, right = (_Names(names).visit(ast.parse(side.strip(), mode="eval")) for side in sides)
        response, written = _factor(left.body), _terms(right.body)
    except InputError:
        raise
    except (RecursionError, MemoryError):  # Python's parser nests one level for each term.
        raise InputError(
            f"The formula is too long. The limit is {MAX_TERMS} terms: use fewer."
        ) from None
    except (SyntaxError, ValueError):
        raise InputError(
            f"The formula {formula[:200]!r} cannot be read. Write the response, a ~, and the terms "
            'with + between them: "poverty ~ log(income) + `high school`".'
        ) from None
    if response.is_category:
        raise InputError(
            "The response cannot be C(...). Give the column itself, as numbers, as 0 and 1, or as "
            "yes and no."
        )
    smooth = {factor for term in written for factor in term if factor.is_smooth}
    if response.is_smooth or any((factor,) not in written for factor in smooth):
        raise InputError(
            "s(...) is for a term that stands alone on the right side, as in y ~ s(age) + metro."
        )
    return response, [
        tuple(replace(factor, is_smooth=factor in smooth) for factor in term)
        for term in dict.fromkeys(written)
    ]


def warn_of_crossing(factor: Factor) -> None:
    """Point out a term such as (a + b)^2, which is arithmetic here, and interactions in R."""
    node = factor.node
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)):
        return
    parts, power = _summands(node.left), getattr(node.right, "value", None)
    if len(parts) < 2 or not all(map(_factor_has_column, parts)) or not isinstance(power, int):
        return
    names = [spelled(part, quote) for part in parts]
    products = (itertools.combinations(names, size) for size in range(1, min(power, 3) + 1))
    crossed = [":".join(product) for product in itertools.islice(itertools.chain(*products), 16)]
    listed = " + ".join(crossed[:15]) + " + ..." * (len(crossed) > 15 or min(power, len(names)) > 3)
    total = f"({' + '.join(names)})^{power}"
    warn(
        f"{total} is one term here: a power of the sum. For the terms and their interactions, as "
        f"in R, write {listed}. If the power is meant, write I{total}."
    )


def _summands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [*_summands(node.left), *_summands(node.right)]
    return [node]


def spelled(node: ast.expr, rename: Callable[[str], str]) -> str:
    """Return an expression as a formula spells it, with each column renamed."""
    factor, names = Factor("", copy.deepcopy(node)), list[str]()
    for part in factor.column_nodes:  # The names go in last, so that nothing rewrites them.
        names.append(rename(part.id))
        part.id = f"{{{len(names) - 1}}}"
    return ast.unparse(factor.node).replace(" ** ", "^").format(*names)


class _Names(ast.NodeTransformer):
    """Puts the column names back, in place of the stand-ins that Python could parse."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return ast.Name(self.names[int(node.id[1:])])

    def visit_Call(self, node: ast.Call) -> ast.Call:
        if len(node.args) != 1 or _called(node) not in (*FUNCTIONS, "C", "s"):
            raise SyntaxError
        return ast.Call(node.func, [self.visit(node.args[0])], [])


def _function(name: str, rest: str) -> str:
    if name == "poly":
        found = _POLY.match(rest)
        base, degree = (found["base"].strip(), int(found["degree"])) if found else ("x", 2)
        base = f"I({base})" if re.search(r"[-+*/^]", base) and base[-1] not in ")`" else base
        powers = " + ".join([base, *(f"{base}^{power}" for power in range(2, degree + 1))])
        raise InputError(
            f"A formula has no poly(). For a curve, write s({base}). Or write each power as a "
            f"term: {powers}."
        )
    variable, has_options = _first_argument(rest)
    if name in _SPLINES or (name == "s" and has_options):
        raise InputError(
            f"For a curve, write s({variable}), with nothing else in the brackets. The fit "
            "chooses how much it bends."
        )
    if name == "offset":
        raise InputError(
            'For an offset, give the column itself as exposure=, with family="poisson".'
        )
    if name not in (*FUNCTIONS, "C", "s"):
        raise InputError(
            f"A formula cannot call {name!r}. {suggest(name, [*FUNCTIONS, 'C', 's'])} Put "
            "backticks around a column name that has brackets in it."
        )
    return name


def _first_argument(rest: str) -> tuple[str, bool]:
    """Return a function's first argument, from the text after its bracket, and if more follow."""
    depth = 0
    for token in _TOKEN.finditer(rest):
        depth += bool(token["function"] or token[0] == "(") - (token[0] == ")")
        if depth < 0 or (not depth and token[0] == ","):
            return rest[: token.start()].strip(), token[0] == ","
    return "x", False


def _called(node: ast.Call) -> str:
    return node.func.id if isinstance(node.func, ast.Name) else ""


def _terms(node: ast.expr) -> list[tuple[Factor, ...]]:
    if isinstance(node, ast.Constant) and node.value == 1:
        return []
    sign = type(node.op) if isinstance(node, ast.BinOp) else None
    if isinstance(node, ast.Constant | ast.UnaryOp) or sign is ast.Sub:
        raise InputError(
            "A formula cannot remove a term or the intercept. For a difference, write I(a - b). "
            "Put backticks around a column name that is a number, or has a hyphen in it."
        )
    if not isinstance(node, ast.BinOp) or sign not in (ast.Add, ast.Mult, ast.MatMult):
        return [(_factor(node),)]
    if sign is ast.Mult and not (_factor_has_column(node.left) and _factor_has_column(node.right)):
        return [(_factor(node),)]
    left, right = _terms(node.left), _terms(node.right)
    if sign is ast.Add:
        return left + right
    if len(left) * len(right) > 10_000:
        raise InputError(
            f"The formula's interactions make over 10,000 terms. The limit is {MAX_TERMS}: use "
            "fewer."
        )
    products = [tuple(dict.fromkeys(first + second)) for first in left for second in right]
    return products if sign is ast.MatMult else left + right + products


def _factor_has_column(node: ast.expr) -> bool:
    return bool(Factor("", node).columns)


def _factor(node: ast.expr) -> Factor:
    if isinstance(node, ast.Call) and _called(node) == "s":
        return replace(_factor(node.args[0]), is_smooth=True)
    factor = Factor(ast.unparse(node), node)
    if any(isinstance(part, ast.Call) and _called(part) == "s" for part in ast.walk(node)):
        raise InputError(f"{factor.text}: s(...) goes around a whole term, as in s(log(income)).")
    if not factor.is_category:
        _readable(node)  # Raises on anything that is not on the list.
    elif factor.column is None:
        raise InputError(f"{factor.text}: C(...) takes the name of one column.")
    return factor


def _powers(node: ast.expr) -> Counter[str]:
    """A shift or a change of units makes no new variable: (x - 5)^2 is a square of x."""
    if isinstance(node, ast.Call) and _called(node) == "I":
        return _powers(node.args[0])
    if isinstance(node, ast.UnaryOp):
        return _powers(node.operand)
    if isinstance(node, ast.BinOp):
        left, right, sign = node.left, node.right, type(node.op)
        if sign is ast.Pow:
            power = right.value if isinstance(right, ast.Constant) else None
            if isinstance(power, int) and power > 0:
                return Counter({base: own * power for base, own in _powers(left).items()})
        elif not _factor_has_column(right):
            return _powers(left)
        elif not _factor_has_column(left) and sign is not ast.Div:
            return _powers(right)
        elif sign is ast.Mult:
            return _powers(left) + _powers(right)
    return Counter([fold(ast.unparse(node))])


def _readable(node: ast.expr) -> str:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Constant):
        return format(node.value, "g").replace(".", "_")
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return "minus_" + _readable(node.operand)
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return f"{_readable(node.left)}_{_OPERATORS[type(node.op)][1]}_{_readable(node.right)}"
    if isinstance(node, ast.Call) and _called(node) in FUNCTIONS:
        return ("" if _called(node) == "I" else _called(node) + "_") + _readable(node.args[0])
    raise SyntaxError


def _evaluate(node: ast.expr, columns: dict[str, np.ndarray], index: pd.Index, strict: bool) -> Any:
    if isinstance(node, ast.Name):
        return columns[node.id]
    if isinstance(node, ast.UnaryOp):
        return -_evaluate(node.operand, columns, index, strict)
    function: Callable[..., Any]
    if isinstance(node, ast.BinOp):
        function, parts, name = _OPERATORS[type(node.op)][0], [node.left, node.right], ""
    elif isinstance(node, ast.Call):
        function, parts, name = FUNCTIONS[_called(node)], node.args, _called(node)
    else:
        return np.float64(ast.literal_eval(node))
    inputs = [
        np.broadcast_to(_evaluate(part, columns, index, strict), len(index)) for part in parts
    ]
    with np.errstate(all="ignore"):
        values = function(*inputs)
    missing = np.isnan(inputs).any(axis=0)
    failed = ~np.isfinite(values) & ~missing
    if strict and failed.any():
        remedy = _REMEDIES.get(name.rstrip("210"), "Correct those values, or make them missing.")
        raise InputError(
            f"{ast.unparse(node)} has no finite value in {name_rows(index[failed])}, where "
            f"{ast.unparse(parts[-1])} is, for example, {inputs[-1][failed][0]:g}. {remedy}"
        )
    return np.where(missing | failed, np.nan, values)
