"""Modules that pickles of version 1 name, and that have moved since."""

import sys
import types
from typing import Any


def keep_module(name: str, *members: Any) -> None:
    """Let the pickles of an earlier release find `members` in a module that has since moved."""
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update({member.__name__: member for member in members})
