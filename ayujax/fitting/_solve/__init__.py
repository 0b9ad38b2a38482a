"""Finding the best parameters and their covariance, in pure JAX."""
