"""Rows and blocks, small dense algebra, tolerances and faults."""
