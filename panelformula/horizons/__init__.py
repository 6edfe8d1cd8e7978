"""Local projections: another family's regression, repeated at each horizon."""
