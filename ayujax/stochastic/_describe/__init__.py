"""What a fit of individuals says: its warnings, the accuracy of its filter, and forecasts."""
