"""Saying what happened: faults, trips, lost load and islands. See docs/methods/incidents.md.

`_recent` holds the last seconds and notices that something has moved. `_examination` turns an excerpt of
them into events, and is the module to read first. `_story` words them.
"""
