"""Two-player constant-sum games with turns, chance and hidden information."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._inputs import choice, count, precise
from ...domains.treeplex import Treeplex
from .._autograd.call import current_call
from ..player import Player
from .base import FiniteGame
from .matrix import payoffs
from .tree import sequence_form


class ExtensiveGame(FiniteGame):
    """A game such as poker: two players, a constant sum, and perfect recall. ``solve`` finds an equilibrium.

    The variables are the two players' realization plans, which start from uniform play: for each sequence of a player's
    own actions, the probability of playing them all. Read them through ``policy()``. The error is NashConv, the sum of
    what the players could gain by best responses.

    Args:
        game: an OpenSpiel game, or any object whose ``new_initial_state()`` returns a state with ``is_terminal()``,
            ``returns()``, ``is_chance_node()``, ``chance_outcomes()``, ``current_player()``, ``legal_actions()``,
            ``information_state_string(player)`` and ``child(action)``. Its tree is walked once.
        geometry: ``"euclidean"`` or ``"entropy"``, for optimizers; ``solve`` picks its own method.
        max_histories: a tree with more nodes than this is refused.
        progress: whether to show a progress bar. By default a long walk shows one in a terminal or a notebook.
    """

    payoff: Tensor

    def __init__(
        self, game: Any, geometry: str = "euclidean", *, max_histories: int = 5_000_000, progress: bool | None = None
    ) -> None:
        choice("geometry", geometry, ("euclidean", "entropy"))
        decisions, payoff = sequence_form(game, count("max_histories", max_histories), progress)
        players = []
        for own, size in zip(decisions, payoff.shape):
            sizes = torch.tensor([len(actions) for actions in own.actions], dtype=torch.long)
            treeplex = Treeplex(own.parent, sizes, own.depths, geometry)
            players.append(Player(treeplex.plan(treeplex.behaviour(torch.ones(size, dtype=torch.float64))), treeplex))
        super().__init__(players)
        self._decisions = [(own.names, own.actions) for own in decisions]
        self.register_buffer("payoff", payoff)

    def forward(self) -> tuple[Tensor, Tensor]:
        """The field: what each sequence costs its player against the other's plan."""
        first, second = self._variables()
        with torch.set_grad_enabled(current_call().differentiable):
            rewards, costs = payoffs(self.payoff, first, second)
            self._losses = {"value": first.detach().dot(rewards.detach())}
            return -rewards, costs

    def value(self) -> Tensor:
        """Player 0's expected payoff at the current point, as a scalar tensor."""
        first, second = (variable.detach() for variable in self._variables())
        return first.dot(payoffs(self.payoff, first, second)[0])

    def policy(self, player: int | None = None) -> dict[Any, dict[Any, float]]:
        """``{information state: {action: probability}}`` at the current point, for one ``player`` or for both.

        At a state that the player's own moves never reach, it is uniform.
        """
        if player not in (None, 0, 1):
            raise ValueError(f"player is {player!r}. Pass 0 or 1, or nothing for both.")
        policy: dict[Any, dict[Any, float]] = {}
        for i in (0, 1) if player is None else (player,):
            probabilities = iter(self._behaviours()[i][1:].tolist())
            for name, actions in zip(*self._decisions[i]):
                if name in policy:
                    raise ValueError(f"Both players have a state named {name!r}. Call policy(0) and policy(1) apart.")
                policy[name] = dict(zip(actions, probabilities))
        return policy

    def _treeplexes(self) -> list[Any]:
        return [slot.block.domain for slot in self._slots()]

    def _behaviours(self) -> list[Tensor]:
        return [own.behaviour(precise(x.detach())) for own, x in zip(self._treeplexes(), self._variables())]

    def _gaps(self) -> Tensor:
        first, second = treeplexes = self._treeplexes()
        rewards, costs = payoffs(precise(self.payoff), *map(Treeplex.plan, treeplexes, self._behaviours()))
        return (first.best(rewards) + second.best(-costs)).abs()

    def _stakes(self) -> Tensor:
        first, second = (precise(variable.detach()) for variable in self._variables())
        return first.dot(payoffs(precise(self.payoff).abs(), first, second)[0])
