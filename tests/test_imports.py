"""The layers of the package, read from all import statements, those inside functions too."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import popsim
from popsim import analysis

ROOT = Path(__file__).parent.parent
# Each layer may import only those before it.
LAYERS = [
    "utils",
    "model",
    "engine",
    "io",
    "sources",
    "genealogies",
    "exporters",
    "stdpopsim_engine",
    "analysis",
    "cli",
    "__main__",
]
PATHS = {
    ".".join((*prefix, *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): path
    for prefix, directory in (((), "popsim"), (("popsim",), "analysis"))
    for path in (ROOT / directory).rglob("*.py")
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in PATHS.items()}
# These import a module only when one of its public names is accessed.
LAZY_PACKAGES = {"popsim", "popsim.analysis"}


def iter_imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in PATHS else node.module


IMPORTS = {
    module: set() if module in LAZY_PACKAGES else set(iter_imports(module)) & set(PATHS)
    for module in PATHS
}


def find_dependencies(modules):
    dependencies, pending = set(), list(modules)
    assert pending
    while pending:
        new_dependencies = IMPORTS[pending.pop()] - dependencies
        dependencies |= new_dependencies
        pending += new_dependencies
    return dependencies


def select_modules(prefix, modules=PATHS):
    return {module for module in modules if module.startswith(prefix)}


def get_layer_index(module):
    return LAYERS.index(module.split(".")[1])


def test_each_layer_imports_only_those_before_it():
    violations = [
        f"{module} imports {imported}"
        for module in PATHS.keys() - {"popsim"}
        for imported in IMPORTS[module] - {"popsim"}
        if get_layer_index(imported) > get_layer_index(module)
    ]
    assert violations == []
    assert {module.split(".")[1] for module in PATHS.keys() - {"popsim"}} == set(LAYERS)


def test_no_module_bypasses_the_layers_through_the_public_names():
    # jit.py needs the package's path, and cluster.py the version that a worker has installed.
    assert {module for module in PATHS if "popsim" in IMPORTS[module]} <= {
        "popsim.utils.jit",
        "popsim.analysis.experiments.cluster",
        *select_modules("popsim.cli"),
    }


def test_modules_have_no_import_cycle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_the_tracer_does_not_import_the_chain():
    dependencies = find_dependencies(select_modules("popsim.analysis.tracing"))
    assert "popsim.engine.births" in dependencies
    assert not select_modules("popsim.analysis.theory", dependencies)


def test_the_chain_shares_only_the_model_its_readers_and_the_state_names():
    chain = select_modules("popsim.analysis.theory")
    dependencies = find_dependencies(chain) - chain
    assert dependencies - select_modules(("popsim.utils", "popsim.model", "popsim.io")) == {
        "popsim.analysis.states"
    }
    assert not select_modules(("popsim.utils.jit", "popsim.io.storage"), dependencies)


def test_each_public_class_name_is_used_once():
    counts = Counter(
        node.name
        for tree in TREES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_its_engine_imports_stdpopsim():
    importers = {module for module in PATHS if select_modules("stdpopsim", iter_imports(module))}
    assert importers == {"popsim.stdpopsim_engine", "popsim.model.options"}
    assert "popsim.stdpopsim_engine" not in find_dependencies(PATHS)
    # The options name its classes in annotations only.
    script = (
        "import sys, popsim; popsim.Model(population_size=5); print('stdpopsim' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_help_loads_no_numpy():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "popsim", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "simulate" in process.stdout
    assert "numpy" not in process.stderr


def test_every_public_name_is_documented():
    for package in (popsim, analysis, analysis.theory):
        for name in package.__all__:
            assert getattr(package, name).__doc__
