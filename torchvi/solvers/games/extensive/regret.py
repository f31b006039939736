"""Discounted counterfactual regret minimisation (Brown and Sandholm, 2019), one level of the tree at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ....domains.treeplex import Treeplex

_POSITIVE_POWER, _NEGATIVE_SHARE, _AVERAGE_POWER = 1.5, 0.5, 2  # the discounts that the paper recommends


def regret_matching(payoff: Tensor, treeplexes: Sequence[Treeplex]) -> Iterator[list[Tensor]]:
    """Yield the players' average plans after each round, in which they update in turn. ``payoff`` is player 0's."""
    (rows, columns), values = payoff.indices(), payoff.values()
    sides = (rows, columns, values), (columns, rows, -values)
    regrets = [values.new_zeros(size) for size in payoff.shape]
    behaviours = [own.behaviour(regret) for own, regret in zip(treeplexes, regrets)]
    plans = [own.plan(behaviour) for own, behaviour in zip(treeplexes, behaviours)]
    averages, weight, rounds = list(plans), 0.0, 0
    while True:
        rounds += 1
        weight += rounds**_AVERAGE_POWER
        for i, (own, (mine, theirs, gains)) in enumerate(zip(treeplexes, sides)):
            rewards = torch.zeros_like(plans[i]).index_add_(0, mine, gains * plans[1 - i][theirs])
            earned = own.fold(rewards, lambda level, totals, b=behaviours[i]: level.total(totals * b[level.sequences]))  # type: ignore[misc]
            regret = regrets[i]
            regret[1:] += earned[1:] - own.sums(earned * behaviours[i])
            regrets[i] = torch.where(regret > 0, regret / (1 + rounds**-_POSITIVE_POWER), regret * _NEGATIVE_SHARE)
            behaviours[i] = own.behaviour(regrets[i])
            plans[i] = own.plan(behaviours[i])
            averages[i] = averages[i].lerp(plans[i], rounds**_AVERAGE_POWER / weight)
        yield averages
