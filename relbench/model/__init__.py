"""Distributions, formulas, problems, cases and their files."""
