"""Phase portraits of the Dirac-GAN (Mescheder, Geiger and Nowozin, 2018), the smallest GAN that fails to converge.

The data are the single point 0, the generator is the single point theta, and the critic scores x by psi * x.
"""

import torch
from plots import panels, save
from torch import Tensor
from torch.nn.functional import softplus

import torchvi as vi


def dirac_gan(start: float, penalty: float) -> vi.Game:
    def losses(theta: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
        caught = softplus(psi * theta)  # the critic's loss on the generated point
        return -caught, caught + penalty / 2 * psi**2  # the critic's gradient at the data is psi

    return vi.Game(losses, {"theta": start, "psi": 0.0})


figure, panes = panels(3)
times = torch.linspace(0, 60, 600)
for axes, (title, lookahead, penalty) in zip(
    panes, [("no look-ahead", 0, 0), ("look-ahead", 0.3, 0), ("gradient penalty", 0, 0.2)]
):
    for start in (2.0, 1.5, 1.0):
        theta, psi = vi.flow(dirac_gan(start, penalty), times, lookahead)
        (line,) = axes.plot(theta, psi, linewidth=1)
        axes.plot(start, 0, "o", color=line.get_color())
    print(f"{title}: distance {torch.hypot(theta, psi)[-1]:.3f}")
    axes.plot(0, 0, "k*")
    axes.set(title=title, xlabel="generator", ylabel="critic", xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect=1)
save(figure, "dirac_gan")
