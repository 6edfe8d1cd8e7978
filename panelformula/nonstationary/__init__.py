"""Panels that mix cointegrating and spurious regressions (Trapani)."""
