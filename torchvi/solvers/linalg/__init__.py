"""Jacobians, linear solves and extrapolation: tensors in, tensors out."""
