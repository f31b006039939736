"""Methods for any operator."""
