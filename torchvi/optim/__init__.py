"""Optimizers for games and variational inequalities. They read the field from ``.grad`` and nothing else."""

from .adaptive_extra_adam import AdaptiveExtraAdam
from .adaptive_mirror_prox import AdaptiveMirrorProx
from .anchored_extragradient import AnchoredExtragradient
from .extra_adam import ExtraAdam
from .extragradient import Extragradient
from .gap_descent import GapDescent
from .golden_ratio import GoldenRatio
from .hybrid_extragradient import HybridExtragradient
from .linearization import Linearization
from .optimistic_adam import OptimisticAdam
from .optimistic_gradient import OptimisticGradient
from .optimistic_muon import OptimisticMuon
from .projected_gradient import ProjectedGradient
from .proximal_point import ProximalPoint
from .regularized_extragradient import RegularizedExtragradient
from .universal_mirror_prox import UniversalMirrorProx

__all__ = [
    "AdaptiveExtraAdam",
    "AdaptiveMirrorProx",
    "AnchoredExtragradient",
    "ExtraAdam",
    "Extragradient",
    "GapDescent",
    "GoldenRatio",
    "HybridExtragradient",
    "Linearization",
    "OptimisticAdam",
    "OptimisticGradient",
    "OptimisticMuon",
    "ProjectedGradient",
    "ProximalPoint",
    "RegularizedExtragradient",
    "UniversalMirrorProx",
]
