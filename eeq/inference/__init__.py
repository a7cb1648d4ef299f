"""Joint tests, simultaneous bands and small-sample corrections. `Fit` offers them as methods."""
