"""Problems with known answers, shared by the examples, the benchmarks and the tests."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchvi as vi

COURNOT_EQUILIBRIUM = (36.932511, 41.818142, 43.706579, 42.659240, 39.178953)
RIVER_BASIN_EQUILIBRIUM = (21.1448, 16.0279, 2.7260)
RIVER_BASIN_MULTIPLIERS = (0.5744, 0.0)


def vector(*values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def cournot(start: float = 10.0) -> vi.Game:
    """The five-firm market of Murphy, Sherali and Soyster (1982). Each firm's loss is its cost less its revenue."""
    unit_costs = (10, 8, 6, 4, 2)
    elasticities = (1.2, 1.1, 1.0, 0.9, 0.8)

    def losses(*outputs: Tensor) -> list[Tensor]:
        price = (5000 / sum(outputs)) ** (1 / 1.1)
        return [
            c * q + 5 * b / (b + 1) * (q / 5) ** (1 + 1 / b) - price * q
            for q, c, b in zip(outputs, unit_costs, elasticities)
        ]

    return vi.Game(losses, {f"firm_{i}": vi.Player(start, vi.NonNegative()) for i in range(1, 6)})


def river_basin_excess(*outputs: Tensor) -> Tensor:
    """The pollution at two monitoring stations, less their limits."""
    return vector((3.25, 1.25, 4.125), (2.2915, 1.5625, 2.8125)) @ torch.stack(outputs) - 100


def river_basin() -> vi.Lagrangian:
    """Haurie and Krawczyk's three firms, which share two limits on pollution."""
    a = vector(0.1, 0.12, 0.15)
    b = vector(0.01, 0.05, 0.01)

    def losses(*outputs: Tensor) -> Tensor:
        x = torch.stack(outputs)
        return (a + b * x - 3 + 0.01 * x.sum()) * x

    game = vi.Game(losses, {f"firm_{i}": vi.Player(0.0, vi.NonNegative()) for i in range(1, 4)})
    return vi.Lagrangian(game, inequalities=river_basin_excess)


class RoadNetwork:
    """Traffic equilibrium over route flows, from a JSON file.

    ``links`` holds the lists ``capacity``, ``free_flow_time``, ``b``, ``power`` and ``best_known_flow``. Each of
    ``trips`` has a ``demand`` and ``routes``, which are lists of link indices.
    """

    def __init__(self, path: Path) -> None:
        data = json.loads(path.read_text())
        self.links = {name: vector(*values) for name, values in data["links"].items()}
        trips = data["trips"]
        self.demand = vector(*(trip["demand"] for trip in trips))[:, None]
        width = max(len(trip["routes"]) for trip in trips)
        self.uses = torch.zeros(len(trips), width, len(self.links["capacity"]), dtype=torch.float64)
        for i, trip in enumerate(trips):
            for j, route in enumerate(trip["routes"]):
                self.uses[i, j, route] = 1
        self.exists = self.uses.any(-1)

    def link_flows(self, routes: Tensor) -> Tensor:
        return routes.flatten() @ self.uses.flatten(0, 1)

    def route_times(self, routes: Tensor) -> Tensor:
        links = self.links
        load = self.link_flows(routes) / links["capacity"]
        return self.uses @ (links["free_flow_time"] * (1 + links["b"] * load ** links["power"]))

    def operator(self) -> vi.Field:
        return vi.Field(self.route_times, torch.zeros_like(self.uses[..., 0]), vi.Simplex(self.demand, self.exists))


def braess_times(flows: Tensor, toll: Tensor | float = 0.0) -> Tensor:
    """Times on the upper, lower and shortcut routes of Braess's network, for one unit of traffic.

    Each outer route has a road that takes 1 and a road that takes as long as its load. The shortcut joins the two
    load-dependent roads, and costs only ``toll``.
    """
    upper, lower, shortcut = flows.unbind(-1)
    first = upper + shortcut
    second = lower + shortcut
    return torch.stack([first + 1, second + 1, first + second + toll], -1)
