"""Solvers and criteria work at the full precision of their dtype, whatever the training script around them has set."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")

# torch's float32 flags form a tree, in which "none" inherits. Two older flags stand beside it, and reading one raises
# an error if the tree disagrees with it. The public names reach neither every node nor a node's own value.
Node = tuple[str, str]
_ROOT = ("generic", "all")
_BACKENDS = [("cuda", "all"), ("mkldnn", "all")]
_PRODUCTS = [("cuda", "matmul"), ("mkldnn", "matmul"), ("mkldnn", "conv"), ("mkldnn", "rnn")]
_CUDNN = [("cuda", "conv"), ("cuda", "rnn")]


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast and TF32 off, and put both back afterwards. It also serves as a decorator.

    Autocast that the user's own function turns on is that function's business, and still works.
    """
    with ExitStack() as stack:
        for device in (*_AUTOCAST_DEVICES, torch._C._get_privateuse1_backend_name()):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        _FLAGS.enter()
        stack.callback(_FLAGS.leave)
        yield


class _Flags:
    """The flags are global, so the first block to begin in any thread saves them, and the last to end restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks = 0

    def enter(self) -> None:
        with self._lock:
            self._blocks += 1
            if self._blocks == 1:
                self._save()
                torch.set_float32_matmul_precision("highest")
            # cuDNN's first state cannot be set again once it has been left, so it is left only where it matters.
            if torch.cuda.is_initialized() or not self._untouched:
                torch._C._set_cudnn_allow_tf32(False)

    def leave(self) -> None:
        with self._lock:
            self._blocks -= 1
            if self._blocks == 0:
                self._restore()

    def _save(self) -> None:
        """Read each node's own value, by clearing those above it. That leaves all but cuDNN at full precision."""
        self._own: dict[Node, str] = {}
        for node in (_ROOT, *_BACKENDS, *_PRODUCTS):
            self._own[node] = _get(node)
            _set(node, "ieee" if node in _PRODUCTS else "none")
        self._matmul = torch.get_float32_matmul_precision()
        self._own |= {node: _get(node) for node in _CUDNN}
        self._untouched = _untouched()
        self._cudnn = _cudnn_flag()

    def _restore(self) -> None:
        for node in (_ROOT, *_BACKENDS):
            _set(node, "none")
        untouched = self._untouched & _untouched()
        if _cudnn_flag() != self._cudnn:
            torch._C._set_cudnn_allow_tf32(self._cudnn)
            untouched = set()
        torch.set_float32_matmul_precision(self._matmul)
        for node, value in self._own.items():
            if node not in untouched:
                _set(node, value)


def _untouched() -> set[Node]:
    """cuDNN's nodes that are as at the start: they inherit, and yet allow TF32 where nothing is set above them."""
    allowed = [node for node in _CUDNN if _get(node) == "tf32"]
    _set(_ROOT, "ieee")
    inheriting = {node for node in allowed if _get(node) == "ieee"}
    _set(_ROOT, "none")
    return inheriting


def _cudnn_flag() -> bool:
    """The older flag. With both nodes at TF32, it can be read if and only if it is true."""
    others = {node: _get(node) for node in _CUDNN if _get(node) != "tf32"}
    for node in others:
        _set(node, "tf32")
    try:
        return bool(torch._C._get_cudnn_allow_tf32())
    except RuntimeError:
        return False
    finally:
        for node, value in others.items():
            _set(node, value)


def _get(node: Node) -> str:
    return str(torch._C._get_fp32_precision_getter(*node))


def _set(node: Node, value: str) -> None:
    torch._C._set_fp32_precision_setter(*node, value)


_FLAGS = _Flags()
