"""What a fit's likelihood says beyond its estimate: intervals, resamples and tests."""
