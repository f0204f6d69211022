"""The `modes` topic: damping from ambient data, and sustained oscillations with their sources."""
