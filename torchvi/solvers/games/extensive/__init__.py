"""The methods for games in sequence form."""
