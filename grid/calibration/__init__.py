"""Calibrating every instrument transformer and metered branch together. See docs/methods/calibration.md.

`_record` keeps weeks of readings as block means, `_laws` ties them to each other, and `_fit` solves for the
`_unknowns`, while `_screening` keeps wiring errors and changed instruments from spoiling that. `_calibrate`
runs these in turn, and `_visits` names the instruments that need a visit.
"""
