"""The methods for general-sum games in normal form."""
