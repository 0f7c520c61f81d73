"""Each layer imports only from those before it, and the applications use the core by its door."""

import ast

from helpers import ROOT

CORE = ["_linear", "_shooting", "_large", "_flatten", "_prepared", "_refine", "_solve"]
APPLICATIONS = ["_ensemble", "_rare", "_calibration", "_branches"]
LAYERS = [
    "_jax",
    "_runtime",
    "_model",
    CORE[0],
    "_steppers",
    *CORE[1:],
    "_inference",
    *APPLICATIONS,
]


def imports():
    """Yield the importing layer, the imported one, and the name."""
    for file in (ROOT / "jaxsbvp").rglob("*.py"):
        parts = file.relative_to(ROOT / "jaxsbvp").with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())) if parts[0] in LAYERS else ():
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                yield from ((parts[0], node.module.split(".")[0], x.name) for x in node.names)


def test_no_layer_imports_from_a_later_one():
    found = list(imports())
    assert len(found) > 100
    assert not [x for x in found if LAYERS.index(x[1]) > LAYERS.index(x[0])]


def test_the_applications_import_few_names_from_the_core():
    names = {name for user, used, name in imports() if user in APPLICATIONS and used in CORE}
    assert "Prepared" in names and len(names) <= 20, sorted(names)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(x.read_text()) for x in (ROOT / "jaxsbvp").rglob("*.py"))
    names = [x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef)]
    assert {x for x in names if names.count(x) > 1} == set()
