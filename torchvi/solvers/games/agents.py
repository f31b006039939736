"""What the logit path and the support equations need of a game: agents who each pick from one simplex."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor
from typing_extensions import Self


class Agents(ABC):
    """A batch of games, with all agents' choices side by side. Points are ``(games, size)``.

    An agent is a player of a payoff table, or an information state of a tree. ``owner`` is each choice's agent.
    """

    size: int
    count: int
    owner: Tensor

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def only(self, chosen: Tensor) -> Self:
        """The ``chosen`` games."""

    @abstractmethod
    def totals(self, values: Tensor) -> Tensor:
        """For each entry, the sum over its agent's entries, along the last axis."""

    @abstractmethod
    def softmax(self, logits: Tensor) -> Tensor: ...

    @abstractmethod
    def rewards(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What each choice earns against the other agents in ``x``, and its ``(games, size, size)`` derivative."""
