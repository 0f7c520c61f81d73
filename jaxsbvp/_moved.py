"""Where classes lived in earlier releases, so that what was pickled then still loads.

A pickle names the module of each class in it. Python looks in `sys.modules` before it looks for a
file, so an entry there stands in for a module that has moved.
"""

import importlib
import sys

_NEW_HOMES = {
    "_args": "_model.args",
    "_batch": "_ensemble",
    "_batch.ensemble": "_ensemble.ensemble",
    "_boundary": "_model.boundary",
    "_brownian": "_model.brownian",
    "_calibration.diagnostics": "_calibration.fit",
    "_calibration.losses": "_calibration.by_loss.losses",
    "_core": "_shooting",
    "_core.segmentation": "_shooting.segmentation",
    "_core.tolerance": "_shooting.tolerance",
    "_dense": "_model.dense",
    "_grid": "_model.grid",
    "_multilevel": "_ensemble",
    "_multilevel.estimate": "_ensemble.estimate",
    "_problem": "_model.problem",
    "_results": "_model.results",
    "_runtime.warn": "_runtime.messages",
    "_solution": "_model.solution",
    "_steppers.implicit_midpoint": "_steppers.gauss",
}


def register_old_names() -> None:
    for old, new in _NEW_HOMES.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
