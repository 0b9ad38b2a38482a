"""The speed of fitting, and the calibration of its intervals, tests and posteriors."""
