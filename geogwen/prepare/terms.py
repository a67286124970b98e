"""From a formula and a table to named columns of numbers, at the fit and again at prediction."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geogwen.engine import defaults
from geogwen.engine.whole_map.hierarchy import Hierarchy
from geogwen.engine.whole_map.shapes import Candidates, Group
from geogwen.errors import InputError, name_rows, suggest, warn
from geogwen.prepare.categories import hashable, label_of, levels_of, warn_of_false_categories
from geogwen.prepare.columns import (
    answers,
    find_column,
    fold,
    is_category,
    match_column,
    unique_name,
)
from geogwen.prepare.formula import MAX_TERMS, Factor, parse, warn_of_crossing

Part = tuple[Factor, str | None]  # a factor, with one of its levels if it is a category


@dataclass(frozen=True)
class Terms:
    """A formula, with the levels of its categories. The first level is the baseline."""

    formula: str
    levels: dict[str, list[str]]

    @classmethod
    def learn(cls, formula: str, frame: pd.DataFrame) -> "Terms":
        response, terms = parse(formula)
        observed = _observed(response, frame)
        levels = {}
        for factor in dict.fromkeys(itertools.chain(*terms)):
            if factor == response:
                raise InputError(f"{factor.text} is the response, so it cannot also be a term.")
            warn_of_crossing(factor)
            if factor.column is not None:
                column = find_column(frame, factor.column)
                if factor.is_category or is_category(column):
                    if not factor.is_category:
                        warn_of_false_categories(column)
                    levels[factor.text] = levels_of(column, observed, response.text)
        return cls(formula, levels)

    @cached_property
    def _parsed(self) -> tuple[Factor, list[tuple[Factor, ...]]]:
        return parse(self.formula)

    @property
    def response(self) -> Factor:
        return self._parsed[0]

    def event(self, frame: pd.DataFrame) -> str | None:
        """Say which of the response's values is the event, if they are words such as yes and no."""
        name = self.response.column
        words = None if name is None else answers(find_column(frame, name))
        return None if words is None else f"{name} is {words[1]!r} (1), against {words[0]!r} (0)"

    @cached_property
    def products(self) -> list[tuple[Part, ...]]:
        """The parts that multiply to give each covariate."""
        terms = self._parsed[1]
        present = {frozenset(term) for term in [(), *terms]}
        products: list[tuple[Part, ...]] = []
        for term in terms:
            choices: list[list[Part]] = []
            for factor in term:
                # A baseline is needed only if the rest of the term is in the model by itself.
                skip = frozenset(term) - {factor} in present
                levels = self.levels[factor.text][skip:] if factor.text in self.levels else [None]
                choices.append([(factor, level) for level in levels])
            if len(products) + math.prod(map(len, choices)) > MAX_TERMS:
                raise InputError(
                    f"With {':'.join(factor.text for factor in term)}, the model has over "
                    f"{MAX_TERMS} terms, which is the limit. Each level of a category counts as "
                    "one. Leave out columns of names or IDs, or merge their levels."
                )
            products += itertools.product(*choices)
        return products

    @cached_property
    def names(self) -> list[str]:
        taken = {"const"}
        labels = (
            "_x_".join(f.name if level is None else f"{f.name}_{level}" for f, level in product)
            for product in self.products
        )
        return [unique_name(label, taken) for label in labels]

    @cached_property
    def columns(self) -> list[list[str]]:
        """The columns that each covariate is made of."""
        return [[name for f, _ in product for name in f.columns] for product in self.products]

    @cached_property
    def hierarchy(self) -> Hierarchy:
        terms = [tuple(factor for factor, _ in product) for product in self.products]
        powers = [sum(map(_powers, product), Counter[str]()) for product in self.products]
        parts = np.array([[other < own for other in powers] for own in powers], bool)
        variables = np.array([terms.index(term) for term in terms], int)
        return Hierarchy(variables, parts.reshape(len(terms), len(terms)))

    @cached_property
    def candidates(self) -> Candidates:
        """The curves that the formula asks for, and the curves and products that it leaves open."""
        singles: dict[Factor, Group] = {}
        for j, product in enumerate(self.products):
            if len(product) == 1 and sum(_powers(product[0]).values()) == 1:
                singles[product[0][0]] = (*singles.get(product[0][0], ()), j)
        uses = [{*map(fold, columns)} for columns in self.columns]
        alone = [j for j, product in enumerate(self.products) if product[0][0].is_smooth]
        given = tuple(j for j in alone if len(self.products[j]) == 1)
        curves = tuple(
            j
            for factor, (j, *_) in singles.items()
            if factor.text not in self.levels and j not in given and uses.count(uses[j]) == 1
        )
        products = tuple(
            (first, second)
            for first, second in itertools.combinations(singles.values(), 2)
            if len(first) * len(second) <= defaults.PRODUCT_COLUMNS
            and not any(uses[first[0]] | uses[second[0]] <= used for used in uses)
        )
        return Candidates(given, curves, products)

    def coefficients(self, name: str, option: str) -> list[int]:
        """Return the coefficients that a name or a formula's term means. The intercept is 0."""
        texts = [":".join(factor.text for factor, _ in product) for product in self.products]
        columns = [":".join(factor.name for factor, _ in product) for product in self.products]
        plain = [["const", *labels] for labels in (self.names, texts, columns)]
        powers = [text.replace(" ** ", "^") for text in plain[1]]
        for known in [*plain, [f"b_{label}" for label in plain[0]], powers]:
            if found := [j for j, label in enumerate(known) if fold(label) == fold(name)]:
                return found
        hint = suggest(name, ["const", *self.names])
        raise InputError(f"{option}= names {name!r}, which is not a term of the model. {hint}")

    def absent_columns(self, frame: pd.DataFrame) -> tuple[list[str], list[str]]:
        """Return the columns that the covariates need and the table lacks, and all they need."""
        factors = itertools.chain(*self._parsed[1])
        needed = list(dict.fromkeys(name for factor in factors for name in factor.columns))
        return [name for name in needed if not match_column(name, frame.columns)], needed

    def matrix(self, frame: pd.DataFrame, trial: np.ndarray | None = None) -> np.ndarray:
        """Return the covariates (rows, p), with NaN where a value is missing.

        `trial` picks some covariates to try on made-up values, which get no warning or refusal.
        """
        products = self.products if trial is None else [self.products[j] for j in trial]
        factors = dict.fromkeys(factor for product in products for factor, _ in product)
        values = {
            factor: self._codes(factor, frame)
            if factor.text in self.levels
            else factor.evaluate(frame, aloud=trial is None, strict=trial is None)
            for factor in factors
        }
        x = np.ones((len(products), len(frame)))
        for column, product in zip(x, products, strict=True):
            for factor, level in product:
                part = values[factor]
                if level is not None:
                    part = np.where(part < 0, np.nan, part == self.levels[factor.text].index(level))
                column *= part
        return x.T

    def _codes(self, factor: Factor, frame: pd.DataFrame) -> np.ndarray:
        column = find_column(frame, factor.column)
        rows, distinct = pd.factorize(hashable(column))
        known = {fold(level): code for code, level in enumerate(self.levels[factor.text])}
        labels = [fold(label_of(value)) for value in distinct]
        codes = np.array([known.get(label, -2 if label else -1) for label in labels] + [-1])[rows]
        if (codes == -2).any():
            warn(
                f"Column {column.name!r} has categories that no fitted row has, such as "
                f"{column[codes == -2].iloc[0]!r}, in {name_rows(column.index[codes == -2])}. "
                "Those rows get coefficients, but no fitted value."
            )
        return codes


def _powers(part: Part) -> Counter[str]:
    factor, level = part
    return factor.powers if level is None else Counter([f"{factor.text} is {level}"])


def _observed(response: Factor, frame: pd.DataFrame) -> np.ndarray:
    """Return which rows have a response."""
    if response.column is not None:
        _refuse_classes(find_column(frame, response.column))
    observed = ~np.isnan(response.evaluate(frame, aloud=False))
    if len(frame) and not observed.any():
        raise InputError(
            f"The response, {response.text!r}, is missing in every row. Check that it is the right "
            "column, and that any join or na= left it some values."
        )
    return observed


def _refuse_classes(column: pd.Series) -> None:
    """The usual advice for text is C(...), which a response cannot take."""
    texts = column.astype(object)
    if column.dtype.kind in "OU" and is_category(texts) and not answers(texts):
        values = texts.dropna().map(str).unique()
        raise InputError(
            f"The response, {column.name!r}, holds text such as {', '.join(map(repr, values[:4]))}."
            " It must be numbers, or yes and no, or true and false. Code two other classes as 0 "
            "and 1, with 1 for the event, and declare words for no data with na= or --na."
        )
