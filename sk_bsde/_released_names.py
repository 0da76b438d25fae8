"""The names under which pickles find our classes and functions."""

import sys


def publish(*modules: str) -> None:
    """Make pickles name each public class and function by the first module that exports it.

    The private modules that define them are then free to move.
    """
    for module in reversed(modules):
        exported = vars(sys.modules[module])
        for name in exported["__all__"]:
            if callable(exported[name]):
                exported[name].__module__ = module
