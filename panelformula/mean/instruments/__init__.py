"""Mean regressions with instruments: two-stage least squares, and defactored instruments."""
