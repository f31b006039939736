"""Monotone problems whose field jumps, as it does at a hinge, an absolute value, a norm or a maximum."""
