"""The README's GAN on scikit-learn's 8 x 8 digits (Alpaydin and Kaynak), under OptimisticMuon and under Adam."""

from collections.abc import Callable
from functools import partial

import torch
from matplotlib.figure import Figure
from plots import save
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

import torchvi as vi

images = torch.tensor(load_digits().data, dtype=torch.float32) / 8 - 1


def train(name: str, optimizer: Callable[..., torch.optim.Optimizer]) -> Tensor:
    """Samples from the last weights, with no scheduler and no average."""
    torch.manual_seed(0)
    generator = nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 64), nn.Tanh())
    critic = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 1))
    opt_g, opt_c = (optimizer(net.parameters()) for net in (generator, critic))
    with vi.Monitor(f"runs/swap_adam/{name}", every=10).attach(opt_g):
        for rows in torch.randint(len(images), (1000, 64)):
            fake = generator(torch.randn(64, 16))
            opt_c.zero_grad()
            (softplus(critic(fake.detach())) + softplus(-critic(images[rows]))).mean().backward()
            opt_c.step()
            opt_g.zero_grad()
            softplus(-critic(fake)).mean().backward()
            opt_g.step()
    return generator(torch.randn(len(images), 16)).detach()


samples = {
    "OptimisticMuon()": train("OptimisticMuon", vi.optim.OptimisticMuon),
    "Adam(lr=2e-4)": train("Adam", partial(torch.optim.Adam, lr=2e-4, betas=(0.5, 0.999))),
}
for name, fakes in samples.items():
    print(f"{name}: a real digit is {torch.cdist(images, fakes).amin(1).mean():.2f} from its nearest sample")

figure = Figure(figsize=(7.5, 2.3), layout="constrained")
for axes, (name, digits) in zip(figure.subplots(1, 3), (samples | {"real": images}).items()):
    tiles = pad(digits[:20].view(4, 5, 8, 8), (1, 1, 1, 1), value=-1)
    axes.imshow(tiles.transpose(1, 2).reshape(40, 50), cmap="gray_r", vmin=-1, vmax=1)
    axes.set_title(name, fontsize=10)
    axes.set_axis_off()
save(figure, "swap_adam")
