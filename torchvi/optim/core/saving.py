"""Saving and resuming. checkpoint.py has the format."""

from __future__ import annotations

import copy
from typing import Any

from . import checkpoint
from .members import Members


class Saving(Members):
    """torch's ``state_dict`` and ``load_state_dict``, extended to all that a method keeps."""

    def state_dict(self) -> dict[str, Any]:
        """All that resuming needs, in a form that ``torch.load(weights_only=True)`` reads."""

        def pack(_: Any, packed: dict[str, Any]) -> dict[str, Any]:
            record: dict[str, Any] = {"method": type(self).__name__, "settings": self._settings, "run": self._run}
            record |= {"noise": self._noises.save(), "pending": self._pending()}
            return checkpoint.pack(packed, self._all_groups(), record, self._blanks)

        self._follow_casts()
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict``. One that is newer or does not fit is refused before anything changes."""
        record: dict[str, Any] = {}
        groups = self._all_groups()

        def verify(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            record.update(checkpoint.read(saved, type(self).__name__, groups))
            return checkpoint.for_torch(saved)

        def unpack(_: Any) -> None:
            checkpoint.keep_terms(self.param_groups, groups)
            self.state.update(record["state"])
            self._settings, self._run = dict(record["settings"]), copy.deepcopy(record["run"])
            self._noises.load(record["noise"])
            self._drop_scratch()
            self._roster.cast_since_last_asked(self.param_groups)  # the loaded state has the right dtypes
            self._resume(record["pending"])

        # As hooks, so that the user's own run before the check and after the whole load.
        with self.register_load_state_dict_pre_hook(verify), self.register_load_state_dict_post_hook(unpack, True):
            super().load_state_dict(state_dict)

    def _pending(self) -> dict[str, Any] | None:
        """The part of a checkpoint that describes a half-finished step."""
        return None

    def _resume(self, pending: dict[str, Any] | None) -> None:
        self._moved = []
