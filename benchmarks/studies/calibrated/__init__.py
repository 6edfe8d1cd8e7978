"""Studies on designs calibrated to the shipped panels; designs.py holds what they share."""
