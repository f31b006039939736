"""Learn the toll on the shortcut that removes Braess's paradox, by gradient descent through the traffic equilibrium."""

import torch
from plots import panels, save
from problems import braess_times

import torchvi as vi

layer = vi.EquilibriumLayer(braess_times, vi.Simplex())
toll = torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
optimizer = vi.optim.ProjectedGradient([toll], lr=0.05, domain=vi.NonNegative())
history = []
for _ in range(50):
    optimizer.zero_grad()
    flows = layer([1, 1, 1], toll)
    time = flows @ braess_times(flows)  # the toll steers drivers, but is no time lost
    time.backward()
    history.append((toll.item(), time.item()))
    optimizer.step()
print(f"toll {toll.item():.4f}, travel time {time.item():.4f} (2 with no toll, 1.5 at best)")

figure, axes = panels()
axes.plot(*zip(*history), "o-")
axes.set(xlabel="toll on the shortcut", ylabel="mean travel time")
save(figure, "learn_toll")
