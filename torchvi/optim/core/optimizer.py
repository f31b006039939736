"""The base class of all methods. It runs a step so that a failure leaves the parameters as they were."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ... import _stacks as stacks
from ..._common.inputs import function
from ..._common.replay import journal
from ...domains import Domain
from ...domains.regularizers import Regularizer
from ...operators import Operator
from ...operators._autograd.call import is_unscaled
from ...operators._views.members import finite_sum_in
from ...operators._views.view import name_constraints
from .average import Average
from .checkpoint import Checkpoints, Contents, Empty, InitialState, restored
from .evaluator import Closure, Evaluator, Observer, Overflow, Policy
from .group import Group
from .old_pickles import upgrade
from .options import Options, spelled_out
from .parameters import Parameters, first_gradient
from .snapshot import Snapshot

Params = Iterable[Any] | nn.Module

# What is not pickled: torch's hooks, a scheduler's wrapper of step(), and what lasts only for a step.
_TRANSIENT = ("_optimizer_", "_zero_grad", "_evaluator", "_observers", "found_inf", "grad_scale", "_unscaled")
_REBUILT = ("step", "_previous", "_flat", "_backup")  # by their whole names, since a subclass has names of its own


@dataclass
class Counts:
    steps: int = 0
    evaluations: int = 0
    skipped: int = 0  # steps that a gradient scaler's overflow stopped
    samples: int = 0  # the rows of a finite sum that the evaluations took


def missing_closure(optimizer: object) -> ValueError:
    return ValueError(
        f"closure is missing: {type(optimizer).__name__} evaluates the field at points of its own. "
        "Call step(closure), with a function that computes the loss and calls backward()."
    )


@spelled_out(Options)
class Optimizer(torch.optim.Optimizer):
    """The base of all torchvi's optimizers, for ``isinstance`` and annotations.

    Each has ``step(closure)``, ``stats`` and ``averaged()``. To write a method, subclass ``VectorOptimizer``.

    Args:
        params: an operator, a module, parameters, or groups of them.
        defaults: the options of a group that does not set them.
        {options}
    """

    _reevaluates = True  # the method calls the closure more than once a step
    _handles_non_finite = False  # the method checks the field itself, and backs off or raises
    _elementwise = False  # one evaluation, and no sum over parameters, so it can run on a part of them
    _entrywise = False  # no entry's move depends on another entry, but through the field and the domain
    _needs_shapes = False  # the method treats a layer as a matrix
    _STATS: tuple[str, ...] = ()  # the fields of ``_progress`` that ``stats`` shows

    _settings: Any  # a dataclass of the method's arguments that are not per group
    _progress: Any  # a dataclass of the numbers that it carries between steps; a failed step rolls it back
    _evaluator: Evaluator | None  # of the step under way

    _counts_samples = False

    __setattr__ = stacks.write_through
    profile_hook_step = staticmethod(stacks.hooked)  # type: ignore[assignment]

    def __init__(
        self,
        params: Params,
        defaults: dict[str, Any],
        *,
        maximize: bool = False,
        domain: Domain | None = None,
        regularizer: Regularizer | None = None,
        average: bool | float = False,
        resample: bool = False,
        check_finite: bool = False,
        modules: nn.Module | Iterable[nn.Module] | None = None,
    ) -> None:
        if not self._elementwise:
            stacks.refuse_partition(type(self).__name__)
        self._resample = bool(resample)
        self._check_finite = check_finite
        self._settings = Empty()
        self._progress = Empty()
        self._counts = Counts()
        self._parameters = Parameters(modules)
        self._snapshot = Snapshot()
        self._average = Average(average)
        self._checkpoints = Checkpoints()
        self._reset_transients()
        shared = {"maximize": maximize, "domain": domain, "regularizer": regularizer}
        with self._parameters.unpacking(params):
            super().__init__(self._parameters.expand(params), defaults | shared)
        self._counts_samples = finite_sum_in(params) is not None

    # What a method writes

    def _step(self, evaluate: Evaluator) -> None:
        """Move the parameters. Each call of ``evaluate()`` leaves the field at their present values in ``.grad``."""
        raise NotImplementedError

    def _bound(self) -> tuple[float, str]:
        """A proven bound on the average's gap, and the reason if the run has withdrawn it."""
        return math.inf, ""

    def _after_step(self) -> None:
        """Add the new point to the average. A method that averages other points replaces this."""
        if self._average.enabled:
            for group in self._groups(unused=True):
                self._average.add(self.state, group, group.params, group.lr)

    def _initial_state(self, group: Group) -> InitialState:
        """The entries that the method may put in a parameter's ``state``, each with a function that makes it."""
        return {}

    def _check_group(self, options: dict[str, Any]) -> None:
        """Validate the method's own options of a group."""

    # What a method uses

    def _all_groups(self) -> list[Group]:
        if self._evaluator is not None and self._evaluator.groups is not None:
            return self._evaluator.groups
        return self._parameters.groups(self.param_groups)

    def _groups(self, *, unused: bool = False) -> list[Group]:
        """The parameters that have a gradient and, with ``unused``, the trainable ones that could have had one."""
        return [part for group in self._all_groups() if (part := group.active(unused)).params]

    def _leaves(self) -> list[Optimizer]:
        """The optimizers that evaluate and move: this one, unless it drives others."""
        return [self]

    def _clears_gradients(self) -> bool:
        return self._reevaluates

    # The step

    def step(self, closure: Closure | None = None, *, scaler: Any = None) -> Any:
        """Take one step, and return the closure's first result.

        ``closure`` leaves the field in ``.grad``. If it raises, the parameters go back to where the step began.
        With a ``GradScaler`` as ``scaler``, the closure calls ``scaler.scale(loss).backward()``, an overflow skips
        the step, and the caller calls ``scaler.update()`` afterwards.
        """
        return self._take_step(closure, scaler)

    @torch._disable_dynamo  # a step is bookkeeping around fused kernels, which torch.compile cannot improve
    def _take_step(self, closure: Closure | None, scaler: Any) -> Any:
        with stacks.calling_scaler(self, scaler) as caller:
            if closure is None and caller is not None:
                closure = self._closure_for_scaler()
            closure = self._checked_closure(closure)
            policy = self._policy()
            if closure is not None:
                stacks.check_closure(self, policy.clears_gradients)
            return self._transaction(self._whole_step, policy, closure, stacks.unscaler(self, scaler, caller))

    def _whole_step(self, evaluate: Evaluator) -> None:
        self._step(evaluate)
        self._snapshot.discard()
        self._counts.steps += 1
        self._after_step()
        self._average.add_statistics(self.state, self._parameters)

    def _transaction(
        self, work: Callable[[Evaluator], None], policy: Policy, closure: Closure | None, unscaler: Any
    ) -> Any:
        """After an error in ``work``, the parameters, the modules' buffers and ``_progress`` are as they were."""
        if self._average.in_use:
            raise RuntimeError("step() was called inside averaged(), where it would be lost. Leave the block first.")
        parameters = self._parameters
        param_groups = self.param_groups
        parameters.begin_step(param_groups)
        if self._counts.evaluations == 0:  # a framework may have wrapped the model since the groups were added
            self._refuse_flattened()
        parameters.follow_casts(param_groups, self.state, self._snapshot.scratch)
        evaluate = Evaluator(parameters, param_groups, policy, closure, unscaler)
        self._evaluator = evaluate
        progress = vars(self._progress).copy()
        with torch.set_grad_enabled(False), journal():
            try:
                work(evaluate)
                evaluate.finish()
                if evaluate.call.operator is None:
                    parameters.rivals.check(type(self).__name__, parameters, param_groups)
            except BaseException as error:
                self._snapshot.restore()
                evaluate.abandon()
                self._progress = type(self._progress)(**progress)
                name_constraints(error, evaluate.call.operator)
                parameters.name_culprit(error, param_groups)
                if not isinstance(error, Overflow):
                    raise
                self._counts.skipped += 1
            finally:
                self._counts.evaluations += evaluate.count
                self._counts.samples += evaluate.samples
                self._evaluator = None
                parameters.forget(self.state)
                parameters.reshard()
                torch.clear_autocast_cache()
        return evaluate.result

    def _policy(self) -> Policy:
        return Policy(
            method=type(self).__name__,
            clears_gradients=self._reevaluates,
            replays_draws=self._reevaluates and not self._resample,
            resamples=self._resample,
            checks_finite=self._check_finite and not self._handles_non_finite,
            before_noise=self._checkpoints.noises.meet,
            observers=[observer for observer in self._observers.values() if observer.wants_step()],
        )

    def _refuse_flattened(self) -> None:
        for group in self._all_groups() if stacks.is_distributed() else ():
            params = [p for p, block in zip(group.params, group.blocks) if not (self._entrywise and block.separable)]
            stacks.refuse_flattened(params, type(self).__name__, self._needs_shapes)

    def _checked_closure(self, closure: Closure | None) -> Closure | None:
        if closure is not None:
            function("closure", closure)
        elif self._reevaluates:
            raise missing_closure(self)
        return closure

    # Gradient scalers

    def unscale_(self) -> None:
        """Inside a closure given to ``step(closure, scaler=...)``, unscale the gradients now, so as to clip them."""
        if self._evaluator is None:
            raise RuntimeError("unscale_() was called outside a step. Call it in the closure, after backward().")
        self._evaluator.unscale()

    @property
    def _step_supports_amp_scaling(self) -> bool:
        return stacks.handles_scale(self, needed=self._reevaluates or self._holds_unscaled_field())

    def _holds_unscaled_field(self) -> bool:
        return is_unscaled(first_gradient(self.param_groups))

    def _closure_for_scaler(self) -> Closure | None:
        """The closure to use when a scaler calls ``step`` without one."""
        if not self._reevaluates and self._holds_unscaled_field():
            raise RuntimeError(
                "scaler.step(optimizer) would unscale gradients that an operator's closure never scaled. Pass the "
                "closure to the step: optimizer.step(op.closure(batch), scaler=scaler)."
            )
        return stacks.withheld_closure(self) if self._policy().clears_gradients else None

    # The rest of the public interface

    @property
    def stats(self) -> dict[str, float]:
        """``steps``, ``evaluations``, the steps ``skipped`` after an overflow, and the method's own numbers.

        On a ``FiniteSum``, ``samples`` counts the rows of all the evaluations.
        """
        counts = dict(vars(self._counts))
        if not (self._counts_samples or self._counts.samples):
            counts.pop("samples", None)
        return counts | {name: getattr(self._progress, name) for name in self._STATS}

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the weighted average of the iterates into the parameters for the length of a ``with`` block.

        BatchNorm gets the average of its statistics too. Afterwards the parameters and the buffers are as they were.
        """
        if not self._average.enabled:
            raise RuntimeError(f"This {type(self).__name__} keeps no average. Build it with average=True, or a decay.")
        with self._average.swapped_in(self.state, self._parameters):
            yield

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, as in ``torch.optim``. Its ``params`` may also be a module."""
        given = param_group.get("params") if isinstance(param_group, dict) else None
        if isinstance(given, nn.Module):
            self._parameters.watch(given)
            param_group["params"] = given.variables() if isinstance(given, Operator) else given.parameters()
        with self._parameters.unpacking(given):
            super().add_param_group(param_group)
            try:
                self._check_group(param_group)
                self._parameters.add(len(self.param_groups) - 1, param_group)
                self._refuse_flattened()
            except Exception:
                self.param_groups.pop()
                raise
        for p in param_group["params"]:  # torch.distributed.checkpoint fills an empty state by taking a false step
            self.state.setdefault(p, {})

    # Checkpoints and pickles

    def state_dict(self) -> dict[str, Any]:
        """All that resuming needs, in a form that ``torch.load(weights_only=True)`` reads."""

        def initial_state(group: Group) -> InitialState:
            return self._average.initial_state() | self._initial_state(group)

        def pack(_: Any, packed: dict[str, Any]) -> dict[str, Any]:
            return self._checkpoints.pack(packed, type(self).__name__, self._all_groups(), self._save(), initial_state)

        self._parameters.follow_casts(self.param_groups, self.state, self._snapshot.scratch)
        held = {p for options in self.param_groups for p in options["params"]}
        for p in [p for p in self.state if isinstance(p, Tensor) and p not in held]:
            del self.state[p]  # a framework has put other parameters into the groups
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict``. One that is newer or does not fit is refused before anything changes."""
        groups = self._all_groups()

        def read(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            return self._checkpoints.read(self._converted(saved), type(self).__name__, groups)

        def unpack(_: Any) -> None:
            contents = self._checkpoints.unpack(self.param_groups, groups, self.state)
            self._snapshot = Snapshot()
            self._parameters.reset(self.param_groups)
            self._load(contents)

        # As hooks, so that the user's own run before the check and after the whole load.
        with self.register_load_state_dict_pre_hook(read), self.register_load_state_dict_post_hook(unpack, True):
            super().load_state_dict(state_dict)

    def _converted(self, saved: dict[str, Any]) -> dict[str, Any]:
        """``saved`` as this method's own checkpoint, for a method that can take over another's."""
        return saved

    def _save(self) -> Contents:
        """What a checkpoint holds beside ``state`` and ``param_groups``. A method that owns an object adds to it."""
        settings = {"average": self._average.decay, "resample": self._resample} | asdict(self._settings)
        return Contents(settings, run=vars(self._counts) | self._average.state_dict() | asdict(self._progress))

    def _load(self, contents: Contents) -> None:
        settings = dict(contents.settings)
        self._resample = settings.pop("resample")
        self._average = Average(settings.pop("average"))
        self._average.load_state_dict(contents.run)
        self._settings = replace(self._settings, **settings)
        self._counts = restored(Counts, contents.run)
        self._progress = restored(type(self._progress), contents.run)

    def _reset_transients(self) -> None:
        self._evaluator = None
        self._observers: OrderedDict[int, Observer] = OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not (key in _REBUILT or key.startswith(_TRANSIENT))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """torch also calls this when it loads a checkpoint, with ``state`` and ``param_groups`` alone."""
        contents = upgrade(type(self), state)
        super().__setstate__(state)
        if "_parameters" in state:
            self._reset_transients()
        if contents is not None:
            self._load(contents)
