"""Players that move in turn."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch

from .._common.inputs import count
from ..operators._autograd.call import current_call
from .core.adapter import adapted, original
from .core.backup import Backup
from .core.evaluator import Closure
from .core.optimizer import Optimizer, missing_closure
from .core.wrapping import Wrapping


class Alternating(Wrapping):
    """One optimizer whose ``step(closure)`` gives each of several others its turn, as in the usual loop of a GAN.

    Each turn calls the closure anew, on new random draws. An operator's closure then runs only the mover's backward
    pass. If a turn fails, the whole round is undone. A turn that overflows under a gradient scaler is skipped alone.
    torch's optimizers are projected onto an operator's domains after each step.

    Args:
        optimizers: ours or torch's, each on its own player's parameters, in the order in which they move.
        steps: the number of steps in each one's turn. By default it is 1.

    Example:
        >>> op = vi.Saddle(lambda u, v: u * v, 1.0, 1.0)
        >>> u, v = op.variables()
        >>> opt = vi.optim.Alternating([torch.optim.SGD([u], lr=0.5), torch.optim.SGD([v], lr=0.5)])
        >>> _ = opt.step(op.closure())
        >>> u.item(), v.item()
        (0.5, 1.25)
    """

    _backup: Backup | None = None

    def __init__(self, optimizers: Iterable[torch.optim.Optimizer], steps: Sequence[int] | None = None) -> None:
        if not isinstance(optimizers, Iterable):
            raise TypeError(f"optimizers is a {type(optimizers).__name__}. Pass a list, with one for each player.")
        inner = [adapted(f"optimizers[{i}]", optimizer) for i, optimizer in enumerate(optimizers)]
        if not inner:
            raise ValueError("optimizers is empty. Pass one for each player.")
        if len({id(original(own)) for own in inner}) < len(inner):
            raise ValueError("optimizers holds one optimizer twice. Give it several steps through steps=[...].")
        steps = [1] * len(inner) if steps is None else steps
        if not isinstance(steps, Sequence) or len(steps) != len(inner):
            raise ValueError(f"steps is {steps!r}. Pass a list with one count for each of the {len(inner)} optimizers.")
        super().__init__(inner)
        self._turns = [count("steps", own) for own in steps]

    def _arguments(self) -> dict[str, Any]:
        return {"_turns": self._turns}

    def _clears_gradients(self) -> bool:
        return True

    def _drive(self, closure: Closure | None, scaler: Any) -> tuple[Any, bool]:
        if closure is None:
            raise missing_closure(self)
        turns = [own for own, steps in zip(self._inner, self._turns) for _ in range(steps)]
        before = sum(own._counts.steps for own in self._inner)
        self._backup = Backup(list(dict.fromkeys(turns[:-1])), self._backup)  # the last step undoes itself
        try:
            results = [own.step(self._turn(own, closure), scaler=scaler) for own in turns]
        except BaseException:
            self._backup.restore()
            raise
        return results[0], sum(own._counts.steps for own in self._inner) > before

    def _turn(self, mover: Optimizer, closure: Closure) -> Closure:
        moving = {id(p) for options in original(mover).param_groups for p in options["params"]}
        params = self._params()

        def turn() -> Any:
            for p in params:
                p.grad = None
            call = current_call()
            call.moving = moving if call.moving is None else moving.intersection(call.moving)
            return closure()

        return turn
