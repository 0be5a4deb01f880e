"""The shortcuts, whose results are measured before they are returned."""
