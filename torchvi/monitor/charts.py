"""What the TensorBoard charts are called, what they mean, and which of them come first."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

_STAT_TAGS = {
    "samples": "work/samples",
    "snapshots": "work/snapshots",
    "stage": "work/stage",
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
    "error/residual_of_average": "The residual of the average, which is this method's answer.",
    "error/custom_of_average": "The measure that was given to attach(), at the average, which is this method's answer.",
    "error/residual": "How far one projected step would move the point. It is 0 at a solution.",
    "error/bound": "A proven bound on the gap of the average.",
    "error/custom": "The measure that was given to attach().",
    "error/": "The error. A gap bounds what the players could gain by deviating.",
    "dynamics/angle": "Degrees between a move and the field's change: 0 descends, 90 rotates, more is not monotone.",
    "dynamics/slope": "The field's change over the length of the move, between two evaluations on the same draws.",
    "dynamics/step_times_slope": "The step size times the slope. Extragradient needs it below 1.",
    "dynamics/turn": "Degrees from the way since the last record to a step: above 0 circles, 90 jitters, 180 bounces.",
    "field_norm/": "The size of this player's gradient. It need not vanish on a boundary.",
    "violation/": "By how much the constraint is missed; of a vector, the worst. It should settle at 0 or below.",
    "multiplier/": "The constraint's price in units of the loss; of a vector, the largest. It is 0 while slack.",
    "loss/": "This player's loss. In a game it settles, but need not fall.",
    "step/ratio/": "How much the look-ahead changes this player's gradient: 1 to 2 is healthy.",
    "step/relative/": "The length of this player's last step, as a share of the norm of its weights.",
    "step/length": "The length of the last step, as a share of the norm of all the weights.",
    "step/pretrained/": "The share of this player's weights that are taken as pretrained, and get short steps.",
    "step/lipschitz": "The field's slope, as the line search found it. The step is its inverse.",
    "step/lr/": "This group's learning rate, or its multiplier.",
    "step/barrier": "The interior-point method's distance from complementarity, which falls to 0.",
    "step/logit_precision": "How rational the players on the logit path are by now.",
    "step/size": "The step size that the method is using.",
    "work/evaluations": "Evaluations of the field so far.",
    "work/backtracks": "Trial steps that were refused so far.",
    "work/restarts": "Restarts from an average or an extrapolation so far.",
    "work/samples": "Rows of the finite sum that the evaluations have taken so far.",
    "work/snapshots": "Evaluations on all the rows so far.",
    "work/stage": "The number of the stage that solve is in. The Text page names each.",
    "work/": "Steps of the inner or second-order method so far.",
    "regularization/": "A weight that the method shrinks or grows by its schedule.",
    "method/": "A number in the method's own state.",
}

# Each question is answered by the first of its charts that the run has.
_OVERVIEW = [
    {"1. Converging? The error's log10 should fall": "error/log10_.*"},
    {
        "2. Rotating? Angle: 0 descends, 90 rotates, more is not monotone": "dynamics/angle.*",
        "2. Rotating? Turn: 0 goes straight, more circles, 90 jitters": "dynamics/turn.*",
    },
    {
        "3. Step too large? Step times slope should be below 1": "dynamics/step_times_slope.*",
        "3. Step too large? Its share of the weights should not grow": "step/length.*",
    },
    {"Field by player: gradient size": "field_norm/.*"},
    {"Slope that the line search found: should not keep climbing": "step/lipschitz.*"},
    {"Violation by constraint: should settle at 0 or below": "violation/.*"},
    {"Multiplier by constraint": "multiplier/.*"},
    {"Ratio by player: 1 to 2 is healthy": "step/ratio/.*"},
    {"Diagnosis: the share of rotation, from 0 to 1": ".*/rotation$"},
]


def stat_tag(stat: str) -> str | None:
    """The chart for an entry of a method's ``stats``, which a wrapper may have followed with an index."""
    name, slash, rest = stat.partition("/")
    if name in ("steps", "skipped"):
        return None
    if name in ("ratio", "pretrained"):
        return f"step/{stat}"
    return _STAT_TAGS[name] + slash + rest if name in _STAT_TAGS else f"method/{stat}"


def description(tag: str) -> str | None:
    return next((text for start, text in _DESCRIPTIONS.items() if tag.startswith(start)), None)


def overview(tags: Collection[str]) -> dict[str, Any]:
    """The charts of TensorBoard's "Custom Scalars" page that ``tags`` would fill."""
    charts: dict[str, Any] = {}
    for choices in _OVERVIEW:
        filled = [title for title, pattern in choices.items() if any(re.match(pattern, tag) for tag in tags)]
        charts |= {title: ["Multiline", [choices[title]]] for title in filled[:1]}
    return charts


def add_described_scalar(writer: Any, tag: str, value: float, step: int) -> None:
    """``writer.add_scalar``, with the chart's description if the writer is torch's own and can take one."""
    text = description(tag)
    if text and getattr(writer.add_scalar, "__module__", "") == "torch.utils.tensorboard.writer":
        from tensorboard.compat.proto.summary_pb2 import DATA_CLASS_SCALAR
        from torch.utils.tensorboard.summary import scalar

        summary = scalar(tag, value)
        metadata = summary.value[0].metadata
        metadata.summary_description = text
        # TensorBoard's default loader throws away metadata that does not say what kind of data it describes.
        metadata.data_class = DATA_CLASS_SCALAR
        metadata.plugin_data.plugin_name = "scalars"
        writer._get_file_writer().add_summary(summary, step)
    else:
        writer.add_scalar(tag, value, step)
