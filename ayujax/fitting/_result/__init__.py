"""Describing a solved problem: the `Fit`, its status and its file."""
