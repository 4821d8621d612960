import ast
import subprocess
import sys
from pathlib import Path

import ldtorch as ld

PACKAGE = Path(ld.__file__).parent
LAYERS = [
    {"check", "examples", "plot"},
    {"sampling"},
    {"fluctuations"},
    {"transitions"},
    {"instantons"},
    {"equilibria"},
    {"rollout"},
    {"problems"},
    {"models"},
    {"runtime"},
    {"binding"},
    {"numerics"},
    {"errors", "tuning"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_layers(file):
    for node in ast.walk(ast.parse(file.read_text())):
        modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (module.split(".")[1] for module in modules if module.startswith("ldtorch."))


def test_imports_point_down():
    upward = [
        (str(file.relative_to(PACKAGE)), layer)
        for file in PACKAGE.rglob("*.py")
        if (own := file.relative_to(PACKAGE).with_suffix("").parts[0]) not in ("__init__", "__main__", "_lazy")
        for layer in imported_layers(file)
        if DEPTH.get(layer, -1) < DEPTH[own] and file != PACKAGE / "numerics/probes.py"  # a released address
    ]
    assert upward == []


def test_every_public_name_has_a_docstring():
    names = [getattr(module, name) for module in (ld, ld.plot, ld.examples) for name in module.__all__]
    assert [item for item in names if not item.__doc__] == []


def test_import_leaves_the_heavy_packages_for_later():
    heavy = ("matplotlib", "scipy", "torchdiffeq", "libsbml", "torch._dynamo")
    script = f"import sys; from ldtorch import *; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_the_two_lists_of_public_names_agree():
    assert dir(ld) == sorted(ld.__all__)


def test_a_saved_result_opens_before_its_class_was_used(tmp_path):
    ld.save(ld.simulate(ld.SDE(lambda x: -x), [0.0], 1.0, steps=2), tmp_path / "paths.pt")
    script = f"import ldtorch; print(ldtorch.load({str(tmp_path / 'paths.pt')!r}).steps)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "2"
