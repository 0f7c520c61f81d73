"""Problems with known answers, and the paper's tables. Each function returns an `Example`."""

from ._example import Example
from ._models import (
    benchmark,
    double_well,
    linked_asset,
    periodic_ou,
    random_slab,
    tanh_flow,
    troesch,
)
from ._paper import problem1, problem2, problem3
from ._tables import Table, paper_table

__all__ = [
    "Example",
    "Table",
    "benchmark",
    "double_well",
    "linked_asset",
    "paper_table",
    "periodic_ou",
    "problem1",
    "problem2",
    "problem3",
    "random_slab",
    "tanh_flow",
    "troesch",
]
