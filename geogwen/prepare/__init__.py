"""Options, formula, terms and observations: all validation, ending in arrays."""
