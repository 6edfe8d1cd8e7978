"""Mean regressions: additive effects, cross-section averages and estimated factors."""
