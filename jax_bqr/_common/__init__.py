"""Small dense algebra, tolerances, faults and input checks."""
