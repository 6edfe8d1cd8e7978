"""Quantile regressions, with their solvers and inference."""
