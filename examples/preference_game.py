"""A preference game, as in Nash learning from human feedback (Munos et al., 2024), with made-up preferences.

Each of two policies wants its answer to be preferred to the other's, and pays for its KL divergence from a reference
policy. The preferences run in a circle, so no reward model could express them.
"""

import torch
from plots import panels, save

import torchvi as vi

ANSWERS = ["brief", "thorough", "witty", "evasive"]
# The chance that the row's answer is preferred to the column's.
PREFERRED = torch.tensor(
    [[0.5, 0.3, 0.8, 0.8], [0.7, 0.5, 0.4, 0.9], [0.2, 0.6, 0.5, 0.7], [0.2, 0.1, 0.3, 0.5]], dtype=torch.float64
)
REFERENCE = torch.tensor([0.3, 0.1, 0.1, 0.5], dtype=torch.float64)


def equilibrium(weight: float) -> torch.Tensor:
    players = [vi.Player(REFERENCE, vi.Simplex(geometry="entropy"), vi.KL(weight, REFERENCE)) for _ in range(2)]
    return vi.solve(vi.Saddle(lambda policy, rival: rival @ PREFERRED @ policy, *players), tol=1e-14).x[0]


weights = torch.logspace(-2, 1, 13).tolist()
policies = torch.stack([equilibrium(weight) for weight in weights])
for weight, policy in list(zip(weights, policies))[::4]:
    tilted = (REFERENCE.log() + PREFERRED @ policy / weight).softmax(0)  # the best reply to the policy itself
    shares = ", ".join(f"{answer} {share:.2f}" for answer, share in zip(ANSWERS, policy))
    print(f"weight {weight:.2g}: {shares}; misses the closed form by {(policy - tilted).abs().max():.1e}")

figure, axes = panels()
axes.stackplot(weights, *policies.T, labels=ANSWERS)
axes.set(xscale="log", xlabel="weight of KL", ylabel="policy", xlim=(0.01, 10), ylim=(0, 1))
axes.legend(loc="upper right")
save(figure, "preference_game")
