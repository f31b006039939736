"""Lee and Kim (2021): fast extragradient converges on a field that is not monotone, if it is told by how much."""

from functools import partial

from report import show

import torchvi as vi

methods = {
    "extragradient": vi.optim.Extragradient,
    "rho = 0": vi.optim.AnchoredExtragradient,
    "rho = -1/3": partial(vi.optim.AnchoredExtragradient, comonotonicity=-1 / 3),
}
comparison = vi.compare(vi.problems.comonotone(-1 / 3), methods, lr=[1.0], evaluations=400)
show(comparison, "comonotone")
