"""The fast path for matrix games."""
