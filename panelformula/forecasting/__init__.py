"""Forecasts and backtests of mean and quantile regressions."""
