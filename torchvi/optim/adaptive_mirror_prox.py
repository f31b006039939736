"""Mirror-prox with a line search for the Lipschitz constant."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._common.errors import ConvergenceWarning, LineSearchError
from .._common.inputs import choice, number, precise
from ..operators._autograd.call import Call
from .core import certificate
from .core.base import Optimizer, Params
from .core.evaluator import Evaluator
from .core.group import Group, precise_zeros
from .core.line_search import Search, Trial
from .core.options import Options, spelled_out

_MAX_TRIALS = 64
_PATIENT_TRIALS = 40  # after these, L grows at least 16-fold a trial
_PRECISE_ENTRIES = 2**17  # up to this size a certified average is float64: in float32 it soon stops moving
_RUNAWAY = 1e3  # a smooth field's L seldom rises this much, and under fresh noise it soon does
_RANGE = 1e30  # L stays within [1 / _RANGE, _RANGE] times lr, so that steps and weights are finite in float32


@spelled_out(Options)
class AdaptiveMirrorProx(Optimizer):
    """The adaptive method of Gasnikov, Dvurechensky, Stonyakin and Titov (2019), which needs no step size::

        L = L / decrease
        repeat:  y = prox(x, g(x) / L);  x+ = prox(x, g(y) / L)
                 stop if <g(y) - g(x), y - x+> <= L V(y, x) + L V(x+, y) + eps / 2 + delta
                 L = L * increase

    The answer is the average of the accepted y with weights 1 / L: see ``averaged`` and ``error_bound``.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: a group's step is ``lr / L``.
        lipschitz: the first guess L0. By default it is measured with one extra evaluation.
        eps: the target accuracy. A Hölder or discontinuous field needs ``eps > 0``.
        delta: the oracle's inexactness. For an error of norm e on a domain of diameter D, it is 2 e D.
            ``"auto"`` allows each trial what the noise model in use, through ``InexactOracle`` or ``Noise.wrap``,
            added to its test. For noise that no model describes, such as minibatches', use ``UniversalMirrorProx``.
        decrease: the factor by which L falls before each step. One near 1 wastes fewer trials.
        increase: the factor by which L rises after a failed trial.
        strong_monotonicity: a constant mu. The method then restarts from the average whenever the weights sum to
            1 / mu, which at least halves the squared distance to the solution. Euclidean geometry only.
        {options}

    Example:
        >>> game = vi.MatrixGame([[3, 0], [0, 2]])
        >>> opt = vi.optim.AdaptiveMirrorProx(game)
        >>> while opt.error_bound() > 0.01:
        ...     value = opt.step(game.closure())
        >>> with opt.averaged():
        ...     vi.criteria.duality_gap(game) <= 0.01
        True
    """

    _backs_off = True
    _STATS = ("lipschitz", "backtracks", "restarts")
    _fingerprints: list[Any] | None = None

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        lipschitz: float | None = None,
        eps: float = 0.0,
        delta: float | str = 0.0,
        decrease: float = 2.0,
        increase: float = 2.0,
        strong_monotonicity: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        options["average"] = options.get("average") or True
        super().__init__(params, {"lr": lr}, **options)
        mu = None if strong_monotonicity is None else number("strong_monotonicity", strong_monotonicity, above=0)
        self._settings.update(
            eps=number("eps", eps, at_least=0),
            delta=choice("delta", delta, ["auto"]) if isinstance(delta, str) else number("delta", delta, at_least=0),
            strong_monotonicity=mu,
            decrease=number("decrease", decrease, at_least=1),
            increase=number("increase", increase, above=1),
        )
        first = 0.0 if lipschitz is None else number("lipschitz", lipschitz, above=0)
        self._run.update(
            lipschitz=first,
            backtracks=0,
            restarts=0,
            certificate=None,
            restarted=False,
            trusted=0.0,
            force=0.0,
            floor=0.0,
        )
        if mu is not None and any(block.entropic for group in self._all_groups() for block in group.blocks):
            raise ValueError("strong_monotonicity needs Euclidean geometry. Use Simplex(geometry='euclidean').")

    def error_bound(self) -> float:
        """A proven bound on the weak gap of the average, and on a convex-concave saddle's duality gap.

        It is R^2 / S + eps / 2 + delta, where S is the sum of the weights and R^2 the largest divergence from the
        start. An inexact oracle adds its mean error times the domain's diameter. The proof needs a monotone field, and
        parameters that nothing else moves. The bound is infinite on an unbounded domain, with a moving average, and
        once a domain, the groups or the ratios of their ``lr`` have changed.
        """
        record, groups = self._run["certificate"], self._groups(unused=True)
        if self._settings["average"] is not True or record is None or not certificate.fits(record, groups):
            return math.inf
        return certificate.bound(record) + self._slack()

    def _step(self, evaluate: Evaluator) -> None:
        run, settings = self._run, self._settings
        auto = settings["delta"] == "auto"
        first = evaluate(keep_noise=auto)
        groups = self._groups(unused=True)
        lr = max((group.lr for group in groups), default=0.0)
        if lr == 0:
            return
        self._remember(groups)
        search = Search(groups, [self._start(group) for group in groups], self._scratch)
        self._look_for_noise(search, evaluate, first)
        previous = run["lipschitz"] or self._first_guess(search, evaluate, lr)
        lipschitz = max(previous / settings["decrease"], lr * run["floor"], lr / _RANGE)
        for attempt in range(_MAX_TRIALS):
            search.extrapolate(lipschitz)
            call = evaluate(keep_noise=auto)
            trial = search.update(lipschitz, first, call)
            excess = trial.coupling - lipschitz * trial.divergence - self._slack()
            rounding = self._is_rounding(search, trial)
            excused = rounding and lipschitz >= max(previous, run["trusted"])
            if math.isfinite(excess) and (excess <= max(trial.noise, 0) or excused):
                break
            factor = settings["increase"] if attempt < _PATIENT_TRIALS else max(settings["increase"], 16)
            lipschitz = min(lipschitz * factor, lr * _RANGE)
        else:
            raise LineSearchError(
                f"The line search failed {_MAX_TRIALS} times, up to L = {lipschitz:.3g}: the field is discontinuous, "
                "random or non-finite next to the current point. Pass eps > 0 for a discontinuous field, and use "
                "UniversalMirrorProx for a random one."
            )
        run.update(lipschitz=lipschitz, backtracks=run["backtracks"] + attempt, force=max(run["force"], search.force))
        run["floor"] = search.eps * search.force / max(search.size, 1.0)  # beyond it, x - g / L loses all of x's digits
        if attempt or "calm" not in run:
            run["calm"] = min(run.get("calm", math.inf), lipschitz / lr)
        if attempt and not rounding:
            run["trusted"] = lipschitz
        self._record(search, call, lr / lipschitz, max(excess, 0.0))
        self._restart_if_due(search)

    def _still_fits(self, groups: list[Group]) -> bool:
        """Whether the certificate's domains are unchanged. Their entries are read only after a sign of change."""
        record, known = self._run["certificate"], self._fingerprints
        if record["radius"] == math.inf:
            return True
        self._fingerprints = [block.fingerprint() for group in groups for block in group.blocks]
        return self._fingerprints == known or certificate.fits(record, groups)

    def _delta(self) -> float:
        return 0.0 if self._settings["delta"] == "auto" else self._settings["delta"]

    def _slack(self) -> float:
        return self._settings["eps"] / 2 + self._delta()

    def _look_for_noise(self, search: Search, evaluate: Evaluator, first: Call) -> None:
        """Once L is far above its ``calm``, the least that a test has needed, warn if noise is the cause."""
        run, lr = self._run, max(group.lr for group in search.groups)
        if run.get("warned") or run["lipschitz"] < _RUNAWAY * lr * run.get("calm", math.inf):
            return
        run["calm"] = run["lipschitz"] / lr
        modelled = any(map(float, first.errors))
        if modelled and self._settings["delta"] != "auto":
            cure = 'Pass delta="auto", or use UniversalMirrorProx.'
        elif modelled:
            return
        else:
            evaluate()  # at the same point
            if not search.disagreement() > search.eps**0.5 * search.force:
                return
            cure = "Use UniversalMirrorProx, or draw the minibatch outside the closure."
        run["warned"] = True
        warnings.warn(
            f"Noise in the field has driven L up to {run['lipschitz']:.3g}, so AdaptiveMirrorProx's steps are "
            f"shrinking to nothing. {cure}",
            ConvergenceWarning,
            stacklevel=2,
        )

    def _first_guess(self, search: Search, evaluate: Evaluator, lr: float) -> float:
        """A little under the field's slope over a short move, which cannot exceed its Lipschitz constant.

        At the constant itself the test passes with equality, and on g(x) = x or a rotation x would never get closer.
        """
        search.read()
        natural = min(max(search.force / max(search.size, 1.0), 1 / _RANGE), math.sqrt(_RANGE)) * lr
        if search.force == 0:
            return lr
        search.extrapolate(natural / max(1e-3, math.sqrt(search.eps)))
        evaluate()
        slope = search.slope()
        return slope / math.sqrt(2) if 0 < slope < math.inf else natural

    def _is_rounding(self, search: Search, trial: Trial) -> bool:
        """Whether the move or the field's change is so small that the test compared only rounding errors.

        Such a test fails at random. It is excused once L has reached ``trusted``, the last value that a real test
        called for, since L would otherwise double without end at a solution.
        """
        unit, force = 4 * search.eps, max(self._run["force"], search.force)
        return trial.motion <= unit * search.size or trial.change <= unit * force

    def _record(self, search: Search, call: Call, weight: float, excess: float) -> None:
        run = self._run
        if run["certificate"] is None or run["restarted"]:
            run.update(certificate=certificate.begin(search.groups, search.x), restarted=False, weights={})
            entries = sum(group.size for group in search.groups)
            if run["certificate"]["radius"] < math.inf and entries <= _PRECISE_ENTRIES:
                for group in search.groups:
                    group.buffers(self.state, "average", lambda p: precise(p.detach()).clone())
        for group, y in zip(search.groups, search.y):
            self._accumulate(group, y, weight)
        if call.operator is None and not call.errors:  # an unknown oracle: delta = 2 e D, and the bound grows by e D
            excess += self._delta() / 2
        diameter = run["certificate"]["diameter"]
        drift = torch.finfo(self.state[search.groups[0].params[0]]["average"].dtype).eps * run["certificate"]["steps"]
        rounding = (4 * search.eps + drift) * (run["force"] + run["trusted"] * diameter) * (diameter + search.size)
        run["certificate"] = certificate.extend(
            run["certificate"],
            search.groups,
            weight,
            excess=excess,
            noise=sum(map(float, call.errors)),
            rounding=rounding,
            fits=self._still_fits(search.groups),
        )

    def _restart_if_due(self, search: Search) -> None:
        mu, record = self._settings["strong_monotonicity"], self._run["certificate"]
        if mu is not None and record["weight"] * min(share for *_, share in record["metric"]) >= 1 / mu:
            for group in search.groups:
                group.copy(group.params, group.buffers(self.state, "average"))
            self._run.update(restarted=True, restarts=self._run["restarts"] + 1)

    def _after_step(self) -> None:
        """The average is of the points y, which ``_record`` has added."""

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        return {"average": precise_zeros} if group.size <= _PRECISE_ENTRIES else super()._blanks(group, p)
