"""Phase portraits of the Dirac-GAN (Mescheder, Geiger and Nowozin, 2018), the smallest GAN that fails to converge.

The data are the single point 0, the generator is the single point theta, and the critic scores x by psi * x.
"""

import torch
from plots import panels, save
from torch import Tensor
from torch.nn.functional import softplus

import torchvi as vi


def dirac_gan(starts: Tensor, penalty: float) -> vi.Game:
    """One independent GAN for each start."""

    def losses(theta: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
        caught = softplus(psi * theta)  # the critic's loss on the generated point
        return -caught.sum(), (caught + penalty / 2 * psi**2).sum()  # the critic's gradient at the data is psi

    return vi.Game(losses, {"theta": starts.clone(), "psi": torch.zeros_like(starts)})


figure, panes = panels(3)
times = torch.linspace(0, 60, 600)
starts = torch.tensor([2.0, 1.5, 1.0], dtype=torch.float64)
for axes, (title, lookahead, penalty) in zip(
    panes, [("no look-ahead", 0, 0), ("look-ahead", 0.3, 0), ("gradient penalty", 0, 0.2)]
):
    thetas, psis = vi.flow(dirac_gan(starts, penalty), times, lookahead)
    for start, theta, psi in zip(starts, thetas.T, psis.T):
        (line,) = axes.plot(theta, psi, linewidth=1)
        axes.plot(start, 0, "o", color=line.get_color())
    print(f"{title}: distance {torch.hypot(theta, psi)[-1]:.3f}")
    axes.plot(0, 0, "k*")
    axes.set(title=title, xlabel="generator", ylabel="critic", xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect=1)
save(figure, "dirac_gan")
