"""Braess's paradox: opening a free shortcut makes every driver slower."""

from plots import panels, save
from problems import braess_times

import torchvi as vi

figure, panes = panels(2)
for axes, (title, is_open) in zip(panes, {"shortcut closed": False, "shortcut open": True}.items()):
    (flows,) = vi.solve(vi.Field(braess_times, [1, 0, 0], vi.Simplex(mask=[True, True, is_open])), tol=1e-12).x
    time = float(flows @ braess_times(flows))
    print(f"{title}: flows {flows.numpy().round(4)}, travel time {time:.4f}")
    axes.bar(["upper", "lower", "shortcut"], flows)
    axes.set(title=f"{title}: travel time {time:.2f}", ylabel="share of traffic", ylim=(0, 1))
save(figure, "braess")
