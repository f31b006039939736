"""Hugging Face's ``from_pretrained``, which fills a module's buffers itself, and leaves missing ones unwritten."""

from __future__ import annotations

from torch import Tensor


def was_loaded(tensor: Tensor) -> bool:
    """Whether ``from_pretrained`` has taken ``tensor`` from a checkpoint."""
    return bool(getattr(tensor, "_is_hf_initialized", False))
