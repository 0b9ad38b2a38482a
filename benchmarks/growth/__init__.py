"""The speed of growth curves and their fits, and the bias and coverage of those fits."""
