"""The fit of a CIR bridge to daily counts. Start with `_fit.py`, which picks the method."""
