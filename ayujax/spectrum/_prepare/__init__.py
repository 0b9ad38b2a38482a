"""Turning dates and weights into the rows that a cohort's likelihood reads."""
