"""Checks usage.py and every Python example in the README and the manual with mypy and pyright.

`make lint` runs this. An error in an example is reported at its line of the page.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)

# The examples do not annotate their functions. PyTorch and JAX are too large to install for a type
# check, so mypy never reads them, and pyright does only if `make test-layers` has installed them.
MYPY = """
[mypy]
strict = True
disallow_untyped_defs = False
disallow_untyped_calls = False
follow_imports = silent

[mypy-docs_layers]
disallow_subclassing_any = False

[mypy-jax.*,torch.*]
follow_imports = skip
ignore_missing_imports = True
"""
PYRIGHT = {
    "extraPaths": [str(ROOT / "python")],
    "reportMissingImports": "none",
    "reportUnnecessaryTypeIgnoreComment": "error",
}


def script(page):
    """The examples of a page as one program, each on the lines that it has in the page."""
    text, code = page.read_text("utf-8"), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, files = Path(name), ["usage.py"]
        shutil.copy(Path(__file__).with_name("usage.py"), folder)
        for page in ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")):
            if code := script(page):
                files.append("_".join(page.relative_to(ROOT).with_suffix(".py").parts))
                (folder / files[-1]).write_text(code, "utf-8")
        assert "README.py" in files
        (folder / "mypy.ini").write_text(MYPY)
        (folder / "pyrightconfig.json").write_text(json.dumps(PYRIGHT))
        # The second variable keeps pyright's launcher from looking online for a newer version.
        variables = {"MYPYPATH": str(ROOT / "python"), "PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}
        commands = [
            ["mypy", "--cache-dir", ROOT / ".mypy_cache/examples"],
            ["pyright", "--warnings", "--pythonpath", sys.executable],
        ]
        runs = [
            subprocess.run(
                [sys.executable, "-m", *command, *files], cwd=folder, env=os.environ | variables
            )
            for command in commands
        ]
    return any(run.returncode for run in runs)


if __name__ == "__main__":
    sys.exit(main())
