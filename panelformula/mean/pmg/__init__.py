"""The pooled mean group: common long-run effects, with dynamics that differ by unit."""
