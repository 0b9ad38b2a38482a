"""The speed of a simulator that a user writes."""
