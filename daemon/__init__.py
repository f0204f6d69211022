"""The daemon: sources, alignment, the pipeline, alarms and sinks. Only `recordings` is public."""
