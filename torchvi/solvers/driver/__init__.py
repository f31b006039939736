"""The one loop: budget, progress, stalling, the verdict on a point, and its explanation."""
