"""No module imports itself by way of others, in Rust or in Python."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    "options", "error", "runtime", "status", "numerics", "linalg", "batch", "qp",
    "nnls", "sphere", "ellipsoid", "correlation",
    "sets", "minimize", "derivatives",
]  # fmt: skip


def expand(tree):
    """The paths of `a::{b, c::{d, e}}`."""
    inner = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if inner is None:
        return [path for path in tree.split(",") if path]
    paths = ",".join(inner[1] + name for name in inner[2].split(",") if name)
    return expand(tree[: inner.start()] + paths + tree[inner.end() :])


class Crate:
    def __init__(self, folder):
        self.code = {}
        for file in folder.rglob("*.rs"):
            parts = file.relative_to(folder).with_suffix("").parts
            module = parts[:-1] if parts[-1] in ("mod", "lib") else parts
            self.code[module] = re.sub(r"//.*", "", file.read_text("utf-8")).split("#[cfg(test)]")[
                0
            ]

    def paths(self, module, visibility=""):
        trees = re.findall(visibility + r"\buse ([^;]+);", self.code[module])
        listed = [path for tree in trees for path in expand(re.sub(r" as \w+|\s", "", tree))]
        written = re.findall(r"(?<!\(in )\b(?:crate|super)::[\w:]*\w(?![\w:])", self.code[module])
        return [path.split("::") for path in listed + ([] if visibility else written)]

    def home(self, module, path):
        """The module that defines what `path` names, through any re-exports."""
        for place, name in enumerate(path):
            if name in ("crate", "super", "self"):
                module = {"crate": (), "super": module[:-1], "self": module}[name]
            elif (*module, name) in self.code:
                module = (*module, name)
            elif place == 0:
                return None
            else:
                exports = [each for each in self.paths(module, r"pub\S* ") if each[-1] == name]
                return self.home(module, exports[0]) if exports else module
        return module

    def imports(self):
        return {
            module: {self.home(module, path) for path in self.paths(module)} - {None, module}
            for module in self.code
        }


@pytest.mark.parametrize("folder", ["src", "python/bindings/src"])
def test_rust_modules_form_no_circle(folder):
    imports = Crate(ROOT / folder).imports()
    assert sum(map(len, imports.values())) > len(imports)
    graphlib.TopologicalSorter(imports).prepare()


def test_each_layer_of_the_crate_imports_only_those_before_it():
    for module, imported in Crate(ROOT / "src").imports().items():
        for other in imported if module else ():
            assert LAYERS.index(other[0]) <= LAYERS.index(module[0]), (module, other)


def test_python_modules_form_no_circle():
    imports = {}
    for file in (ROOT / "python").rglob("*.py"):
        parts = file.relative_to(ROOT / "python").with_suffix("").parts
        found = imports.setdefault(parts[:-1] if parts[-1] == "__init__" else parts, set())
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                found.update((*parts[: -node.level], *name.split(".")) for name in names)
    assert len(imports) > 20
    graphlib.TopologicalSorter(imports).prepare()
