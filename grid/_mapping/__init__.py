"""Drafting a channel map from what the PMUs read. `search.py` says how."""
