"""Every form of B as one pytree."""
