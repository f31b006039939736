import io
import json
import sys

import numpy as np
import problems
import pytest
import torch

import torchvi as vi
from tests.helpers import game_gap, line, point, randn, rotation, skew, tensor


@pytest.mark.parametrize("form", ["matrix", "saddle"])
def test_the_public_games(data, form):
    games = json.loads((data / "matrix_games.json").read_text())
    assert len(games) == 38
    for game in games:
        payoff = tensor(game["payoff"])
        tol = 1e-8 * max(1, float(payoff.abs().max()))
        if form == "matrix":
            row, column = vi.solve(vi.MatrixGame(payoff), tol=tol).x
        else:
            players = [vi.Player(np.ones(k), vi.Simplex()) for k in payoff.shape]
            row, column = vi.solve(vi.Saddle(lambda x, y, a=payoff: -x @ a @ y, *players), tol=tol).x
        assert game_gap(payoff, row, column) <= tol * (1 + 1e-6), game["name"]
        assert row @ payoff @ column == pytest.approx(game["value"], abs=tol)


def test_sioux_falls(data):
    network = problems.RoadNetwork(data / "sioux_falls.json")
    flows = network.link_flows(vi.solve(network.operator(), tol=1e-6).x[0])
    torch.testing.assert_close(flows, network.links["best_known_flow"], rtol=1e-6, atol=0)


@pytest.mark.parametrize("start", [1e-3, 1.0, 10.0, 1000.0])
def test_cournot(start):
    op = problems.cournot(start)
    solution = vi.solve(op, tol=1e-8)
    assert torch.stack(solution.x).tolist() == pytest.approx(problems.COURNOT_EQUILIBRIUM, abs=1e-5)
    assert solution.error == vi.criteria.residual(op) and "\n" not in repr(solution)
    assert solution.history[-1] == (solution.steps, solution.error)


@pytest.mark.parametrize("domain", [vi.Box(-1, 1), vi.Ball(), vi.Simplex(), vi.Simplex(geometry="entropy"), "game"])
def test_work_does_not_depend_on_scale(domain):
    matrix, b, work = skew(12), randn(12), []
    for scale in (1e-6, 1.0, 1e6):
        if domain == "game":
            op = vi.MatrixGame(scale * matrix)
        else:
            op = vi.Field(lambda x, scale=scale: scale * (matrix @ x + b), np.full(12, 1 / 12), domain)
        work.append(vi.solve(op, tol=1e-8 * scale).evaluations)
    assert max(work) < 3 * min(work)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_inside_no_grad(context):
    with context():
        assert point_norm(vi.solve(vi.Saddle(torch.mul, 1.0, 1.0))) < 1e-8


def point_norm(solution):
    return torch.cat([x.flatten() for x in solution.x]).norm()


def limit_cycle():
    """A field with no zero, whose iterates circle at radius 1."""

    def field(v):
        radius = v.norm()
        return ((radius - 1) * 5 * v + torch.stack([v[1], -v[0]])) / radius

    return vi.Field(field, [1.0, 0.5])


def ill_fitting(dtype):
    matrix, b = (skew(8) + torch.eye(8)).to(dtype), randn(8).to(dtype)
    return vi.Field(lambda x: matrix @ x + b, torch.zeros_like(b))


@pytest.mark.parametrize(
    ("build", "options", "status", "words"),
    [
        (lambda: vi.Field(torch.ones_like, [0.0]), {}, "diverged", "no solution"),
        (
            lambda: vi.Field(lambda x: -torch.ones_like(x), torch.ones(2), vi.NonNegative(), vi.L1(0.5)),
            {},
            "diverged",
            "no solution",
        ),
        (limit_cycle, {}, "stalled", "cycling"),
        (lambda: ill_fitting(torch.float32), {"tol": 1e-12}, "precision", "float32"),
        (lambda: ill_fitting(torch.float64), {"tol": 1e-20}, "precision", "precision"),
        (lambda: vi.MatrixGame(torch.randn(20, 20)), {"tol": 1e-12}, "precision", "float32"),
        (lambda: vi.InexactOracle(rotation(), vi.BiasNoise(0.1), 0), {}, "noise", "noise"),
        (problems.cournot, {"max_steps": 3}, "max_steps", "max_steps"),
        (problems.cournot, {"max_seconds": 0}, "max_seconds", "time"),
        (lambda: vi.MatrixGame(randn(30, 30)), {"max_steps": 2}, "max_steps", "max_steps"),
    ],
)
def test_stopping_short(build, options, status, words):
    op = build()
    with pytest.warns(vi.ConvergenceWarning, match=words):
        solution = vi.solve(op, **options)
    assert (solution.converged, solution.status) == (False, status)
    assert solution.steps <= options.get("max_steps", 5000)
    assert solution.error == pytest.approx(getattr(vi.criteria, solution.criterion)(op), rel=1e-6)


@pytest.mark.parametrize("lr", [0.1, 10.0])
def test_a_diverging_optimizer_returns_the_best_point(lr):
    op = rotation()
    with pytest.warns(vi.ConvergenceWarning, match="diverged"):
        vi.solve(op, vi.optim.ProjectedGradient(op, lr=lr))
    assert point(op).tolist() == [1, 1]


@pytest.mark.parametrize(
    "make", [vi.optim.AdaptiveMirrorProx, vi.optim.GoldenRatio, lambda op: vi.optim.Extragradient(op, 0.3)]
)
def test_a_users_optimizer(make):
    game = vi.MatrixGame([[3, 0], [0, 2]])
    solution = vi.solve(game, make(game), tol=1e-7)
    assert solution.error == pytest.approx(game_gap(game.payoff, *solution.x), abs=1e-14) and solution.error <= 1e-7


def test_evaluations_are_counted_and_history_is_thinned():
    calls = []
    op = vi.Field(lambda x: calls.append(1) or x, [1.0])
    solution = vi.solve(op, vi.optim.ProjectedGradient(op, lr=0.005))
    assert solution.steps > 3000 and len(solution.history) <= 260 and solution.evaluations == len(calls)


def test_criteria():
    op = vi.Field(lambda x: x - 0.5, [0.0], vi.Box(0, 1))
    assert vi.solve(op, criterion="residual").criterion == "residual"
    assert vi.solve(rotation(), criterion=lambda op: vi.criteria.distance(op, [0, 0]), tol=1e-3).error <= 1e-3
    for criterion in ("weak_gap", vi.criteria.duality_gap):
        with pytest.raises(ValueError, match="lower estimate"):
            vi.solve(op, criterion=criterion)


def test_ctrl_c_leaves_the_best_point():
    matrix, seen = skew(20), []

    def field(x):
        if len(seen) == 25:
            raise KeyboardInterrupt
        seen.append(float((matrix @ x).norm().detach()))
        return matrix @ x

    op = vi.Field(field, randn(20))
    with pytest.raises(KeyboardInterrupt):
        vi.solve(op)
    assert float((matrix @ point(op)).norm()) in sorted(seen)[:3]


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_progress_bar(monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("torchvi._common.progress._DELAY", 0)
    vi.solve(rotation(), progress=progress)
    assert bool(stream.getvalue()) == shown


def test_bad_input():
    boxed = rotation(domain=vi.Box(-1, 1))
    for call, words in [
        (lambda: vi.solve([[1]]), "Operator"),
        (lambda: vi.solve(boxed, tol=-1), "tol"),
        (lambda: vi.solve(boxed, max_steps=1.5), "max_steps"),
        (lambda: vi.solve(boxed, criterion="gap"), "criterion"),
        (lambda: vi.solve(rotation(), criterion="strong_gap"), "bounded"),
        (lambda: vi.solve(boxed, vi.optim.GoldenRatio(rotation())), "this op"),
        (lambda: vi.solve(boxed, torch.optim.SGD(boxed.parameters())), "ignore op's domain"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
    with pytest.raises(vi.NonFiniteError, match="starting point"):
        vi.solve(problems.cournot(0.0))


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_players_of_different_scales_are_balanced(scale):
    matrix, target = randn(50, 400), randn(400)
    op = vi.Lagrangian(vi.Field(lambda x: x - target, np.zeros(400)), equalities=lambda x: scale * matrix @ x)
    solution = vi.solve(op, max_steps=1000)
    torch.testing.assert_close(solution.x[0], target - torch.linalg.pinv(matrix) @ matrix @ target, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_lucky_early_point_does_not_end_a_run_that_is_improving():
    op = line()
    assert vi.solve(op, vi.optim.RegularizedExtragradient(op, 0.2), tol=1e-2).x[0].tolist() == pytest.approx(
        [1, 1], abs=0.01
    )


def test_an_error_that_only_rounds_to_zero_is_not_convergence():
    with pytest.warns(vi.ConvergenceWarning, match="precision"):
        solution = vi.solve(vi.Field(lambda x: 3 * x - 1, torch.zeros(1)), tol=1e-12)
    assert solution.error == 0 and not solution.converged
    assert vi.solve(vi.Field(lambda x: x - 1, torch.zeros(3)), tol=1e-12).converged
    assert vi.solve(vi.Field(lambda x: x + 1, [1.0], vi.NonNegative()), tol=0).converged


def test_a_criterion_that_is_nan_is_not_convergence():
    op = rotation()
    with pytest.warns(vi.ConvergenceWarning):
        assert not vi.solve(op, vi.optim.Extragradient(op, 0.3), criterion=lambda op: float("nan")).converged
