"""The parts of the rules that find their own rates: ``OptimisticMuon`` and ``AdaptiveExtraAdam``."""
