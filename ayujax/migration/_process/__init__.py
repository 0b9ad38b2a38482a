"""Square-root diffusions, their exact moments, and their simulated paths.

Start with `_diffusion.py`, which says what the two models share, and then `_cir_bridge.py`.
`_ivi.py` has the time step behind `_simulate.py` and `_means.py`, and `_filter.py` follows such a
process through counts of fish.
"""
