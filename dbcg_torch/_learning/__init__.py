"""Fitting and filtering, as loops over the queries."""
