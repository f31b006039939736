"""The few helpers that all parts share: errors, checks of input, progress bars, and the replay of evaluations."""
