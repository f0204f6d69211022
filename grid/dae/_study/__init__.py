"""What `phasord dynamics` runs: trials of the filters, and the published systems. Nothing live uses it."""
