"""Folders in which each file adds to a table, so that adding one needs no edit elsewhere."""

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType
from typing import Any


def gathered(package: ModuleType, name: str) -> list[Any]:
    """What each module of ``package`` has under ``name``, in the order of their file names."""
    modules = iter_modules(package.__path__, f"{package.__name__}.")
    return [getattr(import_module(module.name), name) for module in modules]
