"""The methods of ``solve``: where each one applies, why it begins, and what follows if it stalls.

A run takes the first row that is its kind of problem, and goes on as the last column says. docs/methods.md shows this
table, and a test holds the two equal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from .._common.inputs import choice
from ..operators import ExtensiveGame

if TYPE_CHECKING:
    from .driver.problem import Problem

MOST_FOR_NEWTON = 300  # unknowns: each step factors a dense matrix, and there may be hundreds of steps
MOST_FOR_LEVEL = 2048  # its cuts and the domain's sides are dense rows, which then take about 300 MB
MOST_FOR_ELLIPSOID = 40  # it needs about 50 evaluations for each square of this


class Entry(NamedTuple):
    scope: str  # ``applies`` in words
    applies: Callable[[Problem], bool]
    reason: str  # why a run that chooses its own methods begins this one
    then: str


def _is_tree(problem: Problem, *, zero_sum: bool | None = None) -> bool:
    if problem.game is None or problem.noisy or not isinstance(problem.view.core, ExtensiveGame):
        return False
    return zero_sum is None or problem.game.zero_sum == zero_sum


def _is_table(problem: Problem, *, matrix: bool) -> bool:
    if problem.game is None or problem.noisy or _is_tree(problem):
        return False
    return (problem.matrix() is not None) == matrix


def _has_sides(problem: Problem) -> bool:
    return not problem.noisy and problem.space.polyhedron() is not None


def _may_jump(problem: Problem, most: float = float("inf")) -> bool:
    return problem.chooses_criterion and problem.game is None and not problem.noisy and problem.size <= most


METHODS = {
    "halpern": Entry(
        "a zero-sum matrix game",
        lambda problem: _is_table(problem, matrix=True),
        "first-order steps look cheaper than a factorization, or the last digits are left",
        "interior-point",
    ),
    "pure strategies": Entry(
        "any other normal-form game",
        lambda problem: _is_table(problem, matrix=False),
        "a pure equilibrium is the cheapest to find",
        "logit path",
    ),
    "best responses": Entry(
        "a tree that is not zero-sum",
        lambda problem: _is_tree(problem, zero_sum=False),
        "a pure equilibrium is the cheapest to find",
        "regret matching",
    ),
    "regret matching": Entry(
        "a tree",
        _is_tree,
        "it is quick to a loose tolerance",
        "linear program, or logit path in turns",
    ),
    "linear program": Entry(
        "a zero-sum tree",
        lambda problem: _is_tree(problem, zero_sum=True),
        "regret matching has had its rounds",
        "regret matching",
    ),
    "logit path": Entry(
        "a normal-form game or tree that is not zero-sum",
        lambda problem: _is_table(problem, matrix=False) or _is_tree(problem, zero_sum=False),
        "the cheaper methods found no equilibrium",
        "the path from another prior",
    ),
    "mirror-prox": Entry(
        "any problem",
        lambda problem: True,
        "it needs nothing but the field",
        "interior-point and newton in turns; level at a jump",
    ),
    "interior-point": Entry(
        "boxes, simplices and `L1`, with no noise",
        _has_sides,
        "a factorization looks cheaper than more first-order steps",
        "newton; halpern for a matrix game",
    ),
    "newton": Entry(
        f"up to {MOST_FOR_NEWTON} unknowns, with no noise",
        lambda problem: not problem.noisy and problem.size <= MOST_FOR_NEWTON,
        "the problem is badly scaled for the other methods, or a regularization path is wanted",
        "mirror-prox",
    ),
    "level": Entry(
        f"a field that may jump, in up to {MOST_FOR_LEVEL:,} unknowns",
        lambda problem: _may_jump(problem, MOST_FOR_LEVEL),
        "the field jumps",
        "ellipsoid",
    ),
    "mirror-prox with slack": Entry(
        "a field that may jump",
        _may_jump,
        "the field jumps, and the level method's steps are dear",
        "mirror-prox",
    ),
    "ellipsoid": Entry(
        f"a field that may jump, in up to {MOST_FOR_ELLIPSOID} unknowns",
        lambda problem: _may_jump(problem, MOST_FOR_ELLIPSOID),
        "the level method has stalled",
        "mirror-prox",
    ),
    "UniversalMirrorProx": Entry(
        "any problem",
        lambda problem: True,
        "the field differs from call to call",
        "nothing",
    ),
}


def check_method(problem: Problem, name: str) -> None:
    """Refuse a name that is not in the table, and a method that does not apply."""
    choice("method", name, tuple(METHODS))
    if METHODS[name].applies(problem):
        return
    fitting = ", ".join(repr(other) for other, entry in METHODS.items() if entry.applies(problem))
    raise ValueError(
        f"method={name!r} does not apply to this operator with this criterion: it is for {METHODS[name].scope}. "
        f"Pass one of {fitting}, or leave method out."
    )
