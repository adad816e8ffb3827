"""Old module paths that must stay importable, because a released manual showed them."""

import importlib
import sys

# Each old path within the package, with the module that now has its classes.
_MOVED = {
    "analysis.backtesting": "analysis.backtest.results",
    "distributions.family": "distributions.copulas.family",
    "distributions.parametric": "distributions.margins.parametric",
    "models.bootstrap": "inference.bootstrap",
    "models.effects": "inference.effects",
    "models.hypothesis": "inference.hypothesis",
    "models.pair_process": "processes.pair",
    "models.profile": "inference.profile",
}


def keep_importable() -> None:
    """Make each old path another name for its new module."""
    for old, new in _MOVED.items():
        module = importlib.import_module(f"bdar_sm.{new}")
        package, name = f"bdar_sm.{old}".rsplit(".", 1)
        sys.modules[f"{package}.{name}"] = module
        setattr(importlib.import_module(package), name, module)
