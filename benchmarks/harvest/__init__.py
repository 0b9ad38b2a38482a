"""The speed and accuracy of the harvest solver, and the figures of its paper."""
