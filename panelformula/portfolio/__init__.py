"""Portfolio policies, and the volatility factors that they use."""
