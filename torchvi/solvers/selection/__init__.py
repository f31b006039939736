"""The regularization path, under ``select`` and ``stabilize``."""
