"""Train a classifier whose rates of acceptance for two groups differ by at most 0.05.

The data are scikit-learn's handwritten digits (Alpaydin and Kaynak, UCI repository). Digits from 5 up are to be
accepted, and the two groups are two sets of digits. Without the constraint, the rates differ by 0.2.
"""

import torch
from plots import panels, save
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

import torchvi as vi

STEPS = 2000
LIMIT = 0.05

images, digits = (torch.tensor(values) for values in load_digits(return_X_y=True))
images = images.float() / 16
labels = (digits >= 5).float()
groups = torch.isin(digits, torch.tensor([0, 2, 5, 6, 8]))


def gap(accepted: Tensor, group: Tensor) -> Tensor:
    return accepted[group].mean() - accepted[~group].mean()


torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))
fair = vi.Constraint()
optimizer = torch.optim.Adam(model.parameters(), 1e-2)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
curves = []
for rows in torch.randint(len(images), (STEPS, 256)):
    scores = model(images[rows])
    group = groups[rows]
    loss = binary_cross_entropy_with_logits(scores, labels[rows])
    # The true gap has no gradient, so a sigmoid stands in for it.
    loss = fair(loss, gap(scores.sigmoid(), group) - LIMIT, measured=gap((scores > 0).float(), group) - LIMIT)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    scheduler.step()
    curves.append((fair.violation.item(), fair.multiplier.item()))

accepted = (model(images) > 0).float()
print(f"gap {gap(accepted, groups):.3f}, accuracy {(accepted == labels).float().mean():.3f}")

figure, both = panels(2)
for axes, name, curve in zip(both, ("violation", "multiplier"), zip(*curves)):
    axes.plot(curve)
    axes.axhline(0, color="grey")
    axes.set(xlabel="step", ylabel=name)
save(figure, "fairness")
