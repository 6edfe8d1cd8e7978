"""Policy evaluation: impute what treated units would have done without the treatment."""
