"""Nonstationary panels, which may mix cointegrating and spurious regressions (Trapani)."""
