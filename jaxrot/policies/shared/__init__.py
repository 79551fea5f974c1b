"""What several of the papers' algorithms share: thresholds, EXP3, windows, epochs, subsamples."""
