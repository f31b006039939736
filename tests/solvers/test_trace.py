"""``solve`` tells which methods it ran, and runs the one that it is asked for."""

import warnings
from pathlib import Path

import pytest
import torch

import torchvi as vi
from tests.helpers import randn
from tests.solvers import trees
from torchvi.solvers.table import ROUTES


def smooth():
    matrix = torch.tensor([[1.0, 2], [-2, 1]]).double()
    return vi.Field(lambda x: matrix @ x - 1, torch.zeros(2).double(), vi.Box(-1, 1))


def kinked():
    return vi.Field(lambda x: (x - 0.3).sign() + x / 2, torch.zeros(2).double(), vi.Box(-1, 1))


def matrix():
    return vi.MatrixGame([[0, -1, 2], [1, 0, -1], [-2, 1, 0]])


def dilemma():
    return vi.NormalFormGame(torch.tensor([[[3.0, 0], [5, 1]], [[3, 5], [0, 1]]]).double())


def tree(payoffs):
    rows = [trees.Node(1, "second", [trees.Node(payoffs=pair) for pair in row]) for row in payoffs]
    return vi.ExtensiveGame(trees.Node(0, "first", rows))


def pennies():
    return tree([[(2, -2), (-1, 1)], [(-1, 1), (1, -1)]])


def tree_dilemma():
    return tree([[(3, 3), (0, 5)], [(5, 0), (1, 1)]])


APPLY = {
    smooth: ["mirror-prox", "interior-point", "newton", "UniversalMirrorProx", "level"],
    kinked: ["level", "mirror-prox with slack"],
    matrix: ["halpern", "interior-point", "mirror-prox"],
    dilemma: ["pure strategies", "logit path", "mirror-prox"],
    pennies: ["regret matching", "linear program"],
    tree_dilemma: ["best responses", "regret matching", "logit path"],
}


@pytest.mark.parametrize(("make", "name"), [(make, name) for make, names in APPLY.items() for name in names])
def test_a_named_method_runs_alone_and_solves(make, name):
    solution = vi.solve(op := make(), method=name, tol=1e-2)
    assert solution.converged and solution.method == name
    assert [(stage.method, stage.evaluations) for stage in solution.trace] == [(name, solution.evaluations)]
    if make is kinked:
        assert solution.x[0].tolist() == pytest.approx([0.3, 0.3], abs=0.02)
    elif make is smooth:
        assert solution.x[0].tolist() == pytest.approx([-0.2, 0.6], abs=0.15)
    else:
        assert vi.criteria.strong_gap(op) <= 1e-2


def test_every_method_is_tried_above():
    assert {name for names in APPLY.values() for name in names} == {
        row.method for route in ROUTES.values() for row in route.rows
    }


def test_a_method_that_does_not_apply_is_refused_with_those_that_do():
    with pytest.raises(ValueError, match=r"'halpern' does not apply.*matrix game.*'mirror-prox', 'interior-point'"):
        vi.solve(smooth(), method="halpern")
    with pytest.raises(ValueError, match=r"method.*level"):
        vi.solve(smooth(), method="simplex")
    with pytest.raises(ValueError, match=r"method.*level"):
        vi.solve(smooth(), method="NoneType")
    with pytest.raises(ValueError, match="runs alone"):
        vi.solve(op := smooth(), vi.optim.Extragradient(op, lr=0.1), method="newton")
    with pytest.raises(ValueError, match="random"):
        vi.solve(vi.Field(lambda x: x + torch.randn_like(x), [1.0]), method="newton")


def test_a_sum_that_varies_by_more_than_the_tolerance_is_not_taken_for_constant():
    payoff = 2.0**40 * torch.tensor([[1.0, 2], [0, 1]]).double()
    nudge = 2.0**-11 * torch.tensor([[1.0, 0], [0, 0]]).double()
    payoffs = torch.stack([payoff, nudge - payoff])
    assert vi.solve(vi.NormalFormGame(payoffs), tol=1e-3).method == "pure strategies"
    assert vi.solve(vi.NormalFormGame(payoffs), tol=1e3).method in ("halpern", "interior-point")


def test_a_named_method_gets_no_rescue():
    with pytest.warns(vi.ConvergenceWarning):
        solution = vi.solve(kinked(), method="mirror-prox", max_steps=200)
    assert [stage.method for stage in solution.trace] == ["mirror-prox"]


def test_the_trace_tells_of_a_change_of_method(tmp_path):
    solution = vi.solve(kinked(), monitor=vi.Monitor(tmp_path))
    first, second = solution.trace
    assert (first.method, second.method) == ("mirror-prox", "level") and second.reason.startswith("the field jumps")
    assert first.evaluations + second.evaluations == solution.evaluations
    assert solution.method == "level" and first.error > second.error == solution.error
    assert b"level: the field jumps" in next(tmp_path.glob("events.*")).read_bytes()


def test_the_method_is_the_one_that_found_the_answer_and_not_the_last_that_ran():
    target = 0.3 * randn(3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = vi.solve(vi.Field(lambda x: (x - target).sign(), torch.ones_like(target)), tol=1e-6)
    assert solution.trace[-1].method != solution.method == "level"
    assert sum(stage.evaluations for stage in solution.trace) == solution.evaluations


@pytest.mark.parametrize("seed", range(4))
def test_the_evaluations_of_methods_that_take_turns_add_up(seed):
    solution = trees.outcome(seed)[1]
    assert sum(stage.evaluations for stage in solution.trace) == solution.evaluations


def test_the_manual_shows_the_table():
    rows = []
    for route in ROUTES.values():
        for row in route.rows:
            problem = route.scope.words if row is route.rows[0] else ""
            method = (
                "in turns with " * row.in_turns + f'`"{row.method}"`' + f", on {row.only.words}" * bool(row.only.words)
            )
            rows.append(f"| {problem} | {method} | {row.reason} |".replace("|  |", "| |"))
    manual = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    assert "|---|---|---|\n" + "\n".join(rows) + "\n\n" in manual
