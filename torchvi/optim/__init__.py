"""Optimizers for games and variational inequalities. They read the field from ``.grad``."""

from .adaptive_extra_adam import AdaptiveExtraAdam
from .adaptive_mirror_prox import AdaptiveMirrorProx
from .alternating import Alternating
from .anchored_extragradient import AnchoredExtragradient
from .core.optimizer import Optimizer
from .extra_adam import ExtraAdam
from .extragradient import Extragradient
from .gap_descent import GapDescent
from .golden_ratio import GoldenRatio
from .hybrid_extragradient import HybridExtragradient
from .linearization import Linearization
from .lookahead import Lookahead
from .optimistic_adam import OptimisticAdam
from .optimistic_gradient import OptimisticGradient
from .optimistic_muon import OptimisticMuon
from .projected_gradient import ProjectedGradient
from .proximal_point import ProximalPoint
from .regularized_extragradient import RegularizedExtragradient
from .universal_mirror_prox import UniversalMirrorProx
from .variance_reduced_extragradient import VarianceReducedExtragradient
from .vector_optimizer import VectorOptimizer

__all__ = [
    "AdaptiveExtraAdam",
    "AdaptiveMirrorProx",
    "Alternating",
    "AnchoredExtragradient",
    "ExtraAdam",
    "Extragradient",
    "GapDescent",
    "GoldenRatio",
    "HybridExtragradient",
    "Linearization",
    "Lookahead",
    "OptimisticAdam",
    "OptimisticGradient",
    "OptimisticMuon",
    "Optimizer",
    "ProjectedGradient",
    "ProximalPoint",
    "RegularizedExtragradient",
    "UniversalMirrorProx",
    "VarianceReducedExtragradient",
    "VectorOptimizer",
]
