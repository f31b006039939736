"""Three firms share two limits on pollution. The multipliers are the taxes that would enforce them."""

import problems
import torch
from plots import panels, save

import torchvi as vi

op = problems.river_basin()
solution = vi.solve(op)
outputs = torch.stack(solution.x[:3]).numpy()
print(solution)
print(f"outputs {outputs.round(4)}, known {problems.RIVER_BASIN_EQUILIBRIUM}")
print(f"multipliers {op.multipliers.numpy().round(4)}, known {problems.RIVER_BASIN_MULTIPLIERS}")

figure, axes = panels()
firms = ["firm 1", "firm 2", "firm 3"]
axes.bar(firms, torch.stack(vi.solve(op.op).x), label="without the limits", color="lightgrey")
axes.bar(firms, outputs, label="with them")
axes.set(ylabel="output")
axes.legend()
save(figure, "river_basin")
