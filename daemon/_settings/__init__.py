"""The tables of the configuration file, below every part that reads one."""
