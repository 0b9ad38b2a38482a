"""The speed and coverage of cohort fits, and the figures of the size-spectrum paper."""
