"""Imports a large module without the garbage collector, which would take a tenth of the time and find nothing."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def quick_import(name: str) -> ModuleType:
    """Return a module. What its import allocates lives to the end, and goes straight to the oldest generation."""
    if name in sys.modules or not gc.isenabled() or gc.get_freeze_count():  # the program manages the collector itself
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.unfreeze()
        gc.enable()
