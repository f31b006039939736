"""Mirror-prox for noisy fields, with a step set by the distance travelled and the fields met."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._common.errors import non_finite_field
from .._common.inputs import wide
from .._stacks import assign, whole
from ..domains.block import Block
from .core.base import Optimizer, Params
from .core.evaluator import Evaluator
from .core.group import Group
from .core.options import Options, spelled_out
from .core.reductions import add_up, geometric_total, read

_GAIN = 1.6  # the best in a search from 0.7 to 2: less is slow under heavy noise, and more is jumpy on minibatches
_FIRST_DISTANCE = 1e-3  # the estimate grows geometrically, so a guess that is too small costs a few steps only
_SURPRISE = 100.0  # a step that would multiply S by more than this was far too long, and is taken back
_RETREAT = 4.0  # S then grows at least this much, which halves the step
_LEAST_SHARE = 1e-6  # of the first field's square, which S keeps even if the domain blocks the first move
_WEIGHT_POWER = 0.25  # later points count a little more; a higher power would waste the early samples
_MOST_PAST = 4.0  # times the step count: the most that all earlier points together may outweigh a new one
_WINDOW, _FASTEST = 20.0, 0.1  # the recent residual spans a twentieth of the run, and at least 10 steps
_UNDONE, _BRAKE = 0.1, 1.2  # if x+ keeps landing back on x, the step is just too long, and S grows by this factor
_MAX_STEP = 1e30  # finite in float32

Player = dict[str, float]
"""A player's ``distance`` d, its sum of ``squares`` S, its ``age`` in steps, and two moving averages of the squared
residual: ``recent`` at y, and ``outward`` at x."""


@spelled_out(Options)
class UniversalMirrorProx(Optimizer):
    """Mirror-prox with no step size, for monotone problems with noise or minibatches. The answer is its average::

        s  = 1.6 lr d / sqrt(S)
        y  = prox(x, s g(x));  x+ = prox(x, s g(y))
        S += (|y - x|^2 + |x+ - y|^2) / s^2

    Each player has its own s. Its d is the furthest that it has been from its start, and when d grows, S is divided
    by the square of that growth. Later points, and points from stretches with a small residual, weigh more in the
    average, so that without noise it keeps up with the last point. Read it through ``averaged()``.

    The sum S is that of Bach and Levy (2019), whose proof needs a known diameter in place of d. This variant has been
    measured, and has no proof. A step that meets NaN, or goes far beyond d, is taken back, and the next is shorter.

    Args:
        params: an operator, a module, parameters, or groups of them. Each group is a player.
        lr: a multiplier of the step.
        {options}

    Example:
        >>> game = vi.MatrixGame([[3, 0], [0, 2]])
        >>> noisy = vi.InexactOracle(game, vi.GaussianNoise(0.1), seed=0)
        >>> opt = vi.optim.UniversalMirrorProx(noisy)
        >>> for _ in range(300):
        ...     _ = opt.step(noisy.closure())
        >>> with opt.averaged():
        ...     vi.criteria.duality_gap(game) < 0.05
        True
    """

    _backs_off = True
    _STATS = ("step_size", "backtracks")

    def __init__(self, params: Params, lr: float = 1.0, **options: Unpack[Options]) -> None:
        options["average"] = options.get("average") or True
        super().__init__(params, {"lr": lr}, **options)
        self._run.update(step_size=0.0, backtracks=0, players={})

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        members = self._roster.players([group for group in self._groups(unused=True) if group.lr])
        groups = list(chain.from_iterable(members.values()))
        self._remember(groups)
        forces = [add_up([geometric_total(g, [g.grads()], _force) for g in own]) for own in members.values()]
        players = self._players(members, forces)
        if not players:
            return
        steps = {name: _step_size(players[name]) for name in members}
        moves = [(group, group.lr * steps[name]) for name, own in members.items() for group in own]
        for group, step in moves:
            group.descend(group.finite_grads(self._trial(group)), step)
            group.copy(self._trial(group), group.params)
        evaluate()
        for group, step in moves:
            group.descend(group.grads(), step, self._start(group))
        sums = read(
            [torch.cat([force, add_up(list(map(self._sums, own)))]) for force, own in zip(forces, members.values())]
        )
        _check_field([force for force, *_ in sums])
        self._learn(members, players, {name: (steps[name], *own[1:]) for name, own in zip(members, sums)})

    def _trial(self, group: Group) -> list[Tensor]:
        return group.buffers(self._scratch, "trial")

    def _origin(self, group: Group) -> list[Tensor]:
        return group.buffers(self.state, "origin", lambda p: self._scratch[p]["start"].clone())

    def _sums(self, group: Group) -> Tensor:
        """|x - x0|^2, and then |y - x|^2, |x+ - y|^2 and |x+ - x|^2 as if ``lr`` were 1."""
        lists = [self._origin(group), self._start(group), self._trial(group), group.params]
        sums = geometric_total(group, lists, _moves)
        return torch.cat([sums[:1], sums[1:] / group.lr**2])

    def _players(self, members: dict[str, list[Group]], forces: list[Tensor]) -> dict[str, Player]:
        """The players' records. A new one costs a synchronisation, and there is none until some field is not zero."""
        players = dict(self._run["players"])
        if players.keys() >= members.keys():
            return players if members else {}
        squares = [square for (square,) in read(forces)]
        _check_field(squares)
        largest = max(squares + [player["squares"] for player in players.values()])
        for (name, groups), square in zip(members.items(), squares):
            if name not in players and largest > 0:
                sizes = dict.fromkeys(("squares", "recent", "outward"), square or largest)
                players[name] = sizes | {"distance": _first_distance(groups), "age": 0}
        return players

    def _learn(self, members: dict[str, list[Group]], players: dict[str, Player], sums: dict[str, Any]) -> None:
        """Update the step sizes and the average from a step's ``sums``, or take the step back."""
        run, new, wild = self._run, {}, {}
        for name, (step, distance, *moves) in sums.items():
            player, (out, back, net) = players[name], (move / step**2 for move in moves)
            if out + back <= _SURPRISE * player["squares"]:
                new[name] = _updated(player, math.sqrt(distance), out, back, net)
            else:
                wild[name] = player | {"squares": max(_RETREAT * player["squares"], out if out < math.inf else 0)}
        if wild:
            self._return_to_start()
            run.update(players=players | wild, backtracks=run["backtracks"] + 1)
            return
        for group in self._groups(unused=True):
            if group.lr:
                self._accumulate(group, self._trial(group), (run["steps"] + 1) ** _WEIGHT_POWER)
        for name, groups in members.items():
            for group in groups:
                self._recentre(group, 1 - _step_size(new[name]) / _step_size(players[name]))
        before, after = (sum(records[name]["recent"] for name in members) for records in (players, new))
        fading = after / before if before > 0 else 1.0  # each point's weight is thus divided by the recent residual
        most = _MOST_PAST * (run["steps"] + 1) ** (1 + _WEIGHT_POWER)  # or a solution that has moved would stay in it
        weights = {index: min(weight * fading, most) for index, weight in run["weights"].items()}
        run.update(players=players | new, weights=weights, step_size=min(step for step, *_ in sums.values()))

    def _recentre(self, group: Group, share: float) -> None:
        """In entropy geometry, move towards the start by the share by which the step shrank, as dual averaging does.

        Otherwise the long early steps leave entries so near 0 that the short later ones cannot bring them back.
        """
        for p, origin, block in zip(group.params, self._origin(group), group.blocks) if share > 0 else ():
            if block.entropic:
                x, start = (whole(point).to(wide(p.dtype)) for point in (p, origin))
                assign(p, block.towards(x, start, share))

    def _after_step(self) -> None:
        """The average is of the points y, which ``_learn`` has added."""

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        return super()._blanks(group, p) | {"origin": torch.zeros_like}


def _updated(player: Player, distance: float, out: float, back: float, net: float) -> Player:
    """The record after a step whose moves x to y, y to x+ and x to x+ have these squares, divided by s^2."""
    distance, age = max(player["distance"], distance), player["age"] + 1
    rate = min(_FASTEST, _WINDOW / age)
    recent, outward = ((1 - rate) * player[key] + rate * value for key, value in (("recent", net), ("outward", out)))
    # The first field may point out of the domain, and then says little: the first move replaces it.
    kept = (player["distance"] / distance) ** 2 if player["age"] else _LEAST_SHARE
    if recent < _UNDONE * outward and net < _UNDONE * out:
        kept *= _BRAKE
    squares = kept * player["squares"] + out + back
    return {"distance": distance, "squares": squares, "recent": recent, "outward": outward, "age": age}


def _step_size(player: Player) -> float:
    return min(max(_GAIN * player["distance"] / math.sqrt(player["squares"] or 1e-300), 1 / _MAX_STEP), _MAX_STEP)


def _first_distance(groups: list[Group]) -> float:
    """A move that is small for the domain, and that rounding does not hide."""
    pairs = [(whole(p), block) for group in groups for p, block in zip(group.params, group.blocks)]
    visible = math.hypot(*(torch.finfo(x.dtype).eps ** 0.5 * float(x.to(wide(x.dtype)).norm()) for x, _ in pairs))
    diameter = math.hypot(*(block.diameter(x.to(wide(x.dtype))) for x, block in pairs)) or 1.0
    return min(max(_FIRST_DISTANCE * min(diameter, 1.0), visible), diameter)


def _check_field(squares: list[float]) -> None:
    if not all(map(math.isfinite, squares)):
        raise non_finite_field()


def _force(block: Block, g: Tensor) -> Tensor:
    return block.dual_square(g)[None]


def _moves(block: Block, origin: Tensor, x: Tensor, y: Tensor, new: Tensor) -> Tensor:
    return 2 * torch.stack([block.divergences(a, b).sum() for a, b in ((x, origin), (y, x), (new, y), (new, x))])
