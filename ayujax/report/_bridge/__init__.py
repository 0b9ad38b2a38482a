"""The reports of a fitted or simulated bridge. Start with `blocks`, in `_blocks.py`."""
