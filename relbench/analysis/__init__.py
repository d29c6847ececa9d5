"""Moments, robustness, response distributions, buffered probability and design."""
