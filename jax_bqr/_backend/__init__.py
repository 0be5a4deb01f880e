"""What JAX and XLA must be told: precision, batching, sharding, LAPACK and long sums."""
