"""Methods that use a game's structure."""
