"""The lasting record of each incident, and the report that is made from it."""
