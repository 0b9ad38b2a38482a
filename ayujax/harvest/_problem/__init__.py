"""The harvest problem: the fishery's settings, its calendar, its stock and the angler's utility."""
