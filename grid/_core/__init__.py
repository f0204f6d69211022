"""What every estimator stands on: the grid as it is now, and what its meters say about it."""
