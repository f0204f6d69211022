"""The `incidents` topic and its one alarm. See docs/methods/incidents.md."""
