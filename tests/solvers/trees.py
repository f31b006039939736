"""Random game trees with perfect recall, and their NashConv by plain recursion.

``python -m tests.solvers.trees 1000`` solves that many and lists what went wrong. The tests run a slice.
"""

import random
import sys
import time
import warnings
from collections import Counter, defaultdict

import torch

import torchvi as vi

CHANCE = -1


class Node:
    """A state with OpenSpiel's methods. The root serves as the game."""

    def __init__(self, player=None, name=None, children=(), chances=(), payoffs=()):
        self.player, self.name, self.children, self.chances, self.payoffs = player, name, children, chances, payoffs

    def new_initial_state(self):
        return self

    def is_terminal(self):
        return not self.children

    def is_chance_node(self):
        return self.player == CHANCE

    def current_player(self):
        return self.player

    def legal_actions(self):
        return list(range(len(self.children)))

    def chance_outcomes(self):
        return list(enumerate(self.chances))

    def information_state_string(self, player):
        return self.name

    def child(self, action):
        return self.children[action]

    def returns(self):
        return self.payoffs


def random_tree(seed, players=None, depth=None):
    """Each move is seen by its maker and by some of the others. Half the trees have few distinct payoffs, so ties."""
    rng = random.Random(seed)
    players, depth = players or rng.choice([2, 3, 4]), depth or rng.choice([3, 4, 5, 6])
    openness, ties, opposed = rng.choice([0, 0.3, 0.6]), rng.random() < 0.5, rng.random() < 0.3
    widths = defaultdict(lambda: rng.choice([2, 2, 3]))

    def grow(level, seen):
        if level == depth or (level > 1 and rng.random() < 0.1):
            payoffs = [rng.randint(0, 3) if ties else rng.gauss(0, 1) for _ in range(players)]
            return Node(payoffs=[p - 0.9 * opposed * sum(payoffs) / players for p in payoffs])
        player = CHANCE if rng.random() < 0.15 else (level + (rng.random() < 0.2)) % players
        name = None if player == CHANCE else f"{player} at {level}:{seen[player]}"
        weights = [rng.randint(1, 4) for _ in range(widths[name or object()])]
        watching = [i == player or rng.random() < openness for i in range(players)]
        children = [
            grow(level + 1, [own + f" {level}.{player}.{action}" * sees for own, sees in zip(seen, watching)])
            for action in range(len(weights))
        ]
        return Node(player, name, children, [weight / sum(weights) for weight in weights])

    return grow(0, [""] * players), players


def nash_conv(root, players, policy):
    """The sum of what best responses gain, and the players' payoffs."""

    def chances(node):
        return node.chances if node.player == CHANCE else list(policy[node.name].values())

    def payoff(node, player, choose=None):
        if not node.children:
            return node.payoffs[player]
        if choose and node.player == player:
            return payoff(node.children[choose(node.name)], player, choose)
        return sum(p * payoff(child, player, choose) for p, child in zip(chances(node), node.children) if p)

    def best(player):
        members, chosen = defaultdict(list), {}

        def gather(node, reach):
            if node.player == player:
                members[node.name].append((node, reach))
            for p, child in zip(chances(node) if node.children else (), node.children):
                gather(child, reach if node.player == player else reach * p)

        def choose(name):
            if name not in chosen:
                chosen[name] = max(
                    policy[name],
                    key=lambda a: sum(reach * payoff(n.children[a], player, choose) for n, reach in members[name]),
                )
            return chosen[name]

        gather(root, 1.0)
        return payoff(root, player, choose)

    values = [payoff(root, player) for player in range(players)]
    return sum(map(best, range(players))) - sum(values), values


def outcome(seed, tol=1e-8):
    """``"solved"``, ``"unsolved"``, or ``"wrong"`` if the reported error or payoffs are not the true ones."""
    root, players = random_tree(seed)
    game = vi.ExtensiveGame(root)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vi.ConvergenceWarning)
        solution = vi.solve(game, tol=tol)
    error, values = nash_conv(root, players, game.policy())
    if abs(error - solution.error) > 1e-12 or (game.values() - torch.tensor(values, dtype=float)).abs().max() > 1e-12:
        return "wrong", solution
    return "solved" if solution.converged else "unsolved", solution


if __name__ == "__main__":
    torch.set_num_threads(1)
    counts, times = Counter(), []
    for seed in range(*map(int, sys.argv[1:])):
        start = time.process_time()
        found, solution = outcome(seed)
        times.append(time.process_time() - start)
        counts[found, solution.method] += 1
        if found != "solved" or times[-1] > 3:
            print(seed, found, solution, solution.method, sum(map(len, solution.x)), f"{times[-1]:.1f} s", flush=True)
    print(
        dict(counts),
        f"median {sorted(times)[len(times) // 2]:.3f} s, longest {max(times):.1f} s, all {sum(times):.0f} s",
    )
