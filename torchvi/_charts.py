"""What the TensorBoard charts are called, what they mean, and which of them come first."""

from __future__ import annotations

from typing import Any

STAT_TAGS = {
    "evaluations": "work/evaluations",
    "backtracks": "work/backtracks",
    "restarts": "work/restarts",
    "inner_steps": "work/inner_steps",
    "interior_steps": "work/interior_steps",
    "barrier": "step/barrier",
    "precision": "step/logit_precision",
    "lipschitz": "step/lipschitz",
    "step_size": "step/size",
    "gap": "error/regularized_gap",
    "eps": "regularization/eps",
    "alpha": "regularization/alpha",
    "penalty": "regularization/penalty",
}

_DESCRIPTIONS = {  # by the start of the tag; the first that fits is taken
    "error/log10_": "The error's logarithm: each unit down is one more correct digit.",
    "error/residual": "How far one projected step would move the point. It is 0 at a solution.",
    "error/bound": "A proven bound on the gap of the average.",
    "error/custom": "The measure that was given to attach().",
    "error/": "The error. A gap bounds what the players could gain by deviating.",
    "field_norm/": "The size of this player's gradient. It need not vanish on a boundary.",
    "loss/": "This player's loss. In a game it settles, but need not fall.",
    "step/ratio/": "How much the look-ahead changes this player's gradient: 1 to 2 is healthy.",
    "step/lipschitz": "The field's slope, as the line search found it. The step is its inverse.",
    "step/lr/": "This group's learning rate, or its multiplier.",
    "step/barrier": "The interior-point method's distance from complementarity, which falls to 0.",
    "step/logit_precision": "How rational the players on the logit path are by now.",
    "step/size": "The step size that the method is using.",
    "work/evaluations": "Evaluations of the field so far.",
    "work/backtracks": "Trial steps that were refused so far.",
    "work/restarts": "Restarts from an average or an extrapolation so far.",
    "work/": "Steps of the inner or second-order method so far.",
    "regularization/": "A weight that the method shrinks or grows by its schedule.",
}

_OVERVIEW = {
    "Error, log10: lower is better": "error/log10_.*",
    "Step size: should settle": "step/(size|lipschitz)",
    "Learning rate by player": "step/lr/.*",
    "Field by player: gradient size": "field_norm/.*",
    "Ratio by player: 1 to 2 is healthy": "step/ratio/.*",
}


def description(tag: str) -> str | None:
    return next((text for start, text in _DESCRIPTIONS.items() if tag.startswith(start)), None)


def overview(tags: list[str]) -> dict[str, Any]:
    """The layout of TensorBoard's "Custom Scalars" page for a run that records ``tags``."""
    has_ratios = any(tag.startswith("step/ratio/") for tag in tags)
    has_rates = any(tag.startswith("step/lr/") for tag in tags) and not {"step/size", "step/lipschitz"} & set(tags)
    error, step, rate, field, ratio = _OVERVIEW
    titles = [error, rate if has_rates else step, field, *[ratio] * has_ratios]
    return {"torchvi": {title: ["Multiline", [_OVERVIEW[title]]] for title in titles}}


def add_described_scalar(writer: Any, tag: str, value: float, step: int) -> None:
    """``writer.add_scalar``, with the chart's description if the writer is torch's own and can take one."""
    if (text := description(tag)) and getattr(writer.add_scalar, "__module__", "") == "torch.utils.tensorboard.writer":
        from torch.utils.tensorboard.summary import scalar

        summary = scalar(tag, value)
        summary.value[0].metadata.summary_description = text
        writer._get_file_writer().add_summary(summary, step)
    else:
        writer.add_scalar(tag, value, step)
