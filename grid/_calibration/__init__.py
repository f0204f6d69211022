"""Calibrating every instrument transformer and metered branch together. See docs/methods/calibration.md.

`record` keeps weeks of readings as block means, `laws` ties them to each other, and `fit` solves for the
`unknowns`, while `screening` keeps wiring errors and changed instruments from spoiling that. `calibrate`
runs these in turn, and `visits` names the instruments that need a visit.
"""
