"""Five firms choose their outputs, each to maximise its own profit."""

import problems
import torch
from plots import panels, save

import torchvi as vi

with vi.Monitor("runs/cournot") as monitor:
    solution = vi.solve(problems.cournot(), monitor=monitor)
outputs = torch.stack(solution.x).numpy()
print(solution, f"\noutputs:   {outputs.round(6).tolist()}\npublished: {list(problems.COURNOT_EQUILIBRIUM)}")

figure, (left, right) = panels(2)
left.bar(range(1, 6), outputs, label="torchvi")
left.plot(range(1, 6), problems.COURNOT_EQUILIBRIUM, "ko", label="published")
left.set(xlabel="firm", ylabel="output", ylim=(0, 55))
left.legend()
right.semilogy(*zip(*solution.history))
right.set(xlabel="step", ylabel="residual")
save(figure, "cournot")
