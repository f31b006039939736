"""Phase portraits of the Dirac-GAN (Mescheder, Geiger and Nowozin, 2018), the smallest GAN that fails to converge.

The data are the single point 0, the generator is the single point theta, and the critic scores x by psi * x.
"""

import torch
from plots import save

import torchvi as vi

times = torch.linspace(0, 60, 600)
paths = {}
for name, lookahead, penalty in [("no look-ahead", 0, 0), ("look-ahead", 0.3, 0), ("gradient penalty", 0, 0.2)]:
    gan = vi.problems.dirac_gan(penalty)
    with torch.no_grad():
        gan.variables()[1].zero_()
    paths[name] = torch.stack(vi.flow(gan, times, lookahead), 1)
    print(f"{name}: distance {paths[name][-1].norm():.3f}")
save(vi.plot_field(vi.problems.dirac_gan(), paths), "dirac_gan")
