"""Games with finitely many moves: matrices, payoff tables and trees."""
