"""Extragradient with a fading pull towards the start."""

from __future__ import annotations

from dataclasses import dataclass

from typing_extensions import Unpack

from .core.checkpoint import InitialState
from .core.evaluator import Evaluator
from .core.flat import flatten
from .core.group import Group, precise_zeros
from .core.optimizer import Optimizer, Params
from .core.options import Options, spelled_out


@dataclass
class _Progress:
    moves: int = 0  # k


@spelled_out(Options)
class AnchoredExtragradient(Optimizer):
    """The fast extragradient method of Lee and Kim (2021), whose *last* point has the best possible guarantee::

        c  = 1 / (k + 1);  w = x + c (x0 - x)
        y  = prox(w, (1 - c) lr g(x))
        x+ = prox(w, lr g(y))

    Pick it for an exact, monotone and very badly conditioned field, when averaging is not an option. With no domain
    and ``lr = 1 / L``, ``|g(x)| <= 2 L |x0 - x*| / k`` after k steps. It never converges faster than about 1 / k, so
    on easy problems ``Extragradient`` is better. The geometry is always Euclidean.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: the step size, at most 1 / L for a field with Lipschitz constant L.
        {options}
    """

    _progress: _Progress

    def __init__(self, params: Params, lr: float, **options: Unpack[Options]) -> None:
        super().__init__(params, {"lr": lr}, **options)
        self._progress = _Progress()

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        space = flatten(self._groups(unused=True), self._snapshot)
        if space is None:
            return
        x = space.read()
        c = 1 / (self._progress.moves + 1)
        anchor = space.recall(self.state, "anchor", x)
        w = x.lerp(anchor, c)
        y = space.prox(w, space.field(), (1 - c) * space.lr, euclidean=True)
        space.write(space.prox(w, space.field_at(y, evaluate), space.lr, euclidean=True))
        space.store(self.state, anchor=anchor)
        self._progress.moves += 1

    def _initial_state(self, group: Group) -> InitialState:
        return {"anchor": precise_zeros}
