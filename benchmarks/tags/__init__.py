"""The bias and coverage of fits to tag returns."""
