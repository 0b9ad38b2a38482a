"""The bias and coverage of fits to length frequencies."""
