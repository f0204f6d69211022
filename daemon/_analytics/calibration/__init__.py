"""The `calibration` topic."""
