"""Fractionally integrated panels (Ergemen 2015)."""
