"""What users pass and get back: checks, host data, labels and result tuples."""
