"""What ``solve`` runs. docs/methods.md shows this table, and a test holds the two equal.

A run takes the first route that applies, and goes down its rows: each method works until it stalls or hands over, and
then the next one follows. A field that turns out to jump, or to differ from call to call, changes the route. A
stall at the end of the general route leads to that for jumps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from .._common.inputs import choice
from ..operators import ExtensiveGame

if TYPE_CHECKING:
    from .driver.problem import Problem


class Scope(NamedTuple):
    """A kind of problem."""

    words: str = ""
    holds: Callable[[Problem], bool] = lambda problem: True


class Row(NamedTuple):
    method: str
    reason: str  # why it begins
    only: Scope = Scope()
    in_turns: bool = False  # the row before it goes on too, and they share the work by what their steps cost


class Route(NamedTuple):
    scope: Scope
    rows: list[Row]


def _game(words: str, *, tree: bool, zero_sum: bool) -> Scope:
    def holds(problem: Problem) -> bool:
        if problem.game is None or problem.noisy or isinstance(problem.view.core, ExtensiveGame) != tree:
            return False
        return (problem.game.zero_sum if tree else problem.matrix() is not None) == zero_sum

    return Scope(words, holds)


def _small(unknowns: int) -> Scope:
    return Scope(f"up to {unknowns:,} unknowns", lambda problem: not problem.noisy and problem.size <= unknowns)


_SIDES = Scope("boxes, simplices and `L1`", lambda own: not own.noisy and own.space.polyhedron() is not None)
_MAY_JUMP = Scope("a field that jumps", lambda own: own.chooses_criterion and own.game is None and not own.noisy)
_FOR_NEWTON = _small(300)  # each step factors a dense matrix, and there may be hundreds of steps
_FOR_LEVEL = _small(2048)  # its cuts and the domain's sides are dense rows, which then take about 600 MB

ROUTES = {
    "matrix": Route(
        _game("a zero-sum matrix game", tree=False, zero_sum=True),
        [
            Row("halpern", "its steps look cheaper than a factorization"),
            Row("interior-point", "a factorization looks cheaper than more steps"),
            Row("halpern", "the last digits are left"),
        ],
    ),
    "table": Route(
        _game("another normal-form game", tree=False, zero_sum=False),
        [
            Row("pure strategies", "they are the cheapest to try"),
            Row("logit path", "no pure equilibrium exists"),
        ],
    ),
    "zero-sum tree": Route(
        _game("a zero-sum tree", tree=True, zero_sum=True),
        [
            Row("regret matching", "it is quick to a loose tolerance"),
            Row("linear program", "the first rounds were not enough"),
            Row("regret matching", "the program fell short"),
        ],
    ),
    "tree": Route(
        _game("another tree", tree=True, zero_sum=False),
        [
            Row("best responses", "they are the cheapest to try"),
            Row("regret matching", "they found no equilibrium"),
            Row("logit path", "the first rounds were not enough", in_turns=True),
        ],
    ),
    "general": Route(
        Scope("any problem"),
        [
            Row("mirror-prox", "it needs nothing but the field"),
            Row("interior-point", "mirror-prox is slow", _SIDES, in_turns=True),
            Row("newton", "the others are slow", _FOR_NEWTON, in_turns=True),
        ],
    ),
    "jumps": Route(
        _MAY_JUMP,
        [
            Row("mirror-prox with slack", "the field may jump, and these steps are cheap"),
            Row("level", "the field jumps, or the others have stalled", _FOR_LEVEL, in_turns=True),
            Row("mirror-prox", "the solution may lie clear of the kinks"),
        ],
    ),
    "noise": Route(
        Scope("noise with zero mean"),
        [
            Row("mirror-prox", "the noise may be small at first"),
            Row("UniversalMirrorProx", "the noise has to be averaged"),
        ],
    ),
    "random": Route(Scope("a random field"), [Row("UniversalMirrorProx", "the field differs from call to call")]),
}


def rows_of(route: str, problem: Problem) -> list[Row]:
    """The route's rows that may run: they apply, and the user has named no other method."""
    return [row for row in ROUTES[route].rows if problem.method in (None, row.method) and row.only.holds(problem)]


def first_route(problem: Problem) -> str:
    """The first that applies. A named method that is on no such route is refused."""
    routes = [name for name, route in ROUTES.items() if route.scope.holds(problem)]
    if problem.method is None:
        return routes[0]
    listed = [(route, row) for route in ROUTES.values() for row in route.rows]
    choice("method", problem.method, tuple(dict.fromkeys(row.method for _, row in listed)))
    for name in routes:
        if rows_of(name, problem):
            return name
    scopes = [(route.scope.words, row.only.words) for route, row in listed if row.method == problem.method]
    needs = ", or ".join(dict.fromkeys(" with ".join(filter(None, words)) for words in scopes))
    fitting = dict.fromkeys(row.method for name in routes for row in ROUTES[name].rows if row.only.holds(problem))
    raise ValueError(
        f"method={problem.method!r} does not apply to this operator with this criterion and noise: it is for {needs}. "
        f"Pass one of {', '.join(map(repr, fitting))}, or leave method out."
    )
