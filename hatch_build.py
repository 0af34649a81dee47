"""Puts the built-in head and hand into the wheel, so that it needs neither anny nor the torch that anny asks for."""

import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class BuiltinHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version != "editable":  # a checkout derives them on first use
            sys.path.insert(0, self.root)
            from build_addon import derive_builtin

            build_data["force_include"][str(derive_builtin(Path(self._scratch.name)))] = "fleshkeys/assets/derived"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
