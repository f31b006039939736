"""How a field is taken from losses, and handed to an optimizer."""
