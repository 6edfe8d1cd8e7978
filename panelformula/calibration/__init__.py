"""Panels like the user's own, with a known truth, and how a fit behaves on them."""
