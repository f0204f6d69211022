"""Ambient modes, sustained oscillations and their sources. See docs/methods/oscillations.md."""
