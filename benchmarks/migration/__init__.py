"""The speed and accuracy of the CIR bridge, and of the totals of runs."""
