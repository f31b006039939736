"""The layer's batches and its backward pass."""
