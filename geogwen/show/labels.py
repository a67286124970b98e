"""Readable names for a model's columns, terms and response."""

from collections.abc import Mapping

import pandas as pd

from geogwen.errors import InputError, suggest
from geogwen.fitting.outcome import Fit
from geogwen.prepare.columns import fold, match_column
from geogwen.prepare.formula import Factor, spelled
from geogwen.prepare.terms import Terms

MEASURES = {
    "resid": "Residuals",
    "fitted": "Fitted values",
    "local_r2": "Share of the local variation explained",
    "n_selected": "Number of terms selected",
    "status": "Status of the fit",
}
DOMINANT = "dominant"


def checked(labels: Mapping[str, str] | None) -> dict[str, str]:
    """Return the labels, each on one line."""
    if not isinstance(labels, Mapping | None):
        raise InputError('labels= takes a text for each name, such as {"inc": "Income ($)"}.')
    for name, text in (labels or {}).items():
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"The label of {name!r} is {text!r}. Give some text, or leave it out.")
    return {str(name): " ".join(text.split()) for name, text in (labels or {}).items()}


class Labels:
    """A column's label carries over to its logarithm, its square, its levels and its products."""

    def __init__(self, terms: Terms, columns: pd.Index, labels: Mapping[str, str] | None) -> None:
        self._given = checked(labels)
        self._terms = {"const": "const"}
        for name, product in zip(terms.names, terms.products, strict=True):
            named = any(self._find(column) for factor, _ in product for column in factor.columns)
            parts = [
                self.expression(f) if level is None else f"{self.column(f.name)}: {level}"
                for f, level in product
            ]
            self._terms[name] = " \u00d7 ".join(parts) if named else name
        self.response = self.expression(terms.response)
        response = [terms.response.text, spelled(terms.response.node, str), terms.response.name]
        for name, text in self._given.items():
            if fold(name) in map(fold, response):
                self.response = text
            else:
                self._name_term(terms, columns, name, text)
        names = list(self._terms.values())
        if twice := [text for text in names if names.count(text) > 1]:
            raise InputError(f"With labels=, two terms are called {twice[0]!r}. Tell them apart.")

    @classmethod
    def of(cls, fit: Fit, labels: Mapping[str, str] | None = None) -> "Labels":
        return cls(fit.data.terms, fit.data.layer.columns, labels)

    def _name_term(self, terms: Terms, columns: pd.Index, name: str, text: str) -> None:
        names = list(self._terms)
        # Labels for the layer's other columns are let through, so that one set serves many models.
        if match_column(name, columns) and name not in names:
            return
        try:
            found = terms.coefficients(name, "labels")
        except InputError:
            if name in (*MEASURES, DOMINANT):
                return
            known = [*names, *map(str, columns)]
            raise InputError(
                f"labels= names {name!r}, which is not a term, the response or a column. "
                f"{suggest(name, known)}"
            ) from None
        for j in found:
            levels = [level for _, level in terms.products[j - 1] if level] if found[1:] else []
            self._terms[names[j]] = f"{text}: {', '.join(levels)}" if levels else text

    def _find(self, name: str) -> str | None:
        alike = (text for key, text in self._given.items() if fold(key) == fold(name))
        return self._given.get(name) or next(alike, None)

    def term(self, name: str) -> str:
        return self._terms[name]

    def column(self, name: str, otherwise: str = "") -> str:
        """Return the label of a column, of a level's term, or of a result that can be mapped."""
        return self._find(name) or otherwise or self._terms.get(name, name)

    def expression(self, factor: Factor) -> str:
        if whole := self._find(factor.text) or self._find(spelled(factor.node, str)):
            return whole
        if not any(map(self._find, factor.columns)):
            return factor.text
        function, inner = factor.outermost
        text = spelled(factor.node if function else inner.node, self.column)
        return text[:-2] + "\u00b2" if inner.text.endswith(" ** 2") and not function else text
