"""The Python examples in the README, the manual, the docstrings and examples/ all run."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nearpoint as nr

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
FRAMEWORKS = "torch", "jax"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def run_example(name, *arguments, folder):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    # This is what a pipe encodes to on Windows.
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )


def require_frameworks():
    for framework in FRAMEWORKS:
        pytest.importorskip(framework)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.layers] * (page.stem == "layers"))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_the_examples_on_a_page_run_in_order(page, tmp_path, monkeypatch):
    if page.stem == "layers":
        require_frameworks()
    monkeypatch.chdir(tmp_path)
    blocks, names = BLOCK.findall(page.read_text("utf-8")), {}
    assert blocks
    for block in blocks:
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_docstrings():
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    names = [module.name for module in pkgutil.walk_packages(nr.__path__, "nearpoint.")]
    names = [name for name in names if not name.endswith(FRAMEWORKS)]
    public = [nr, *(importlib.import_module(name) for name in names if "._" not in name)]
    for module in public:
        for name in module.__all__:
            text = getattr(module, name).__doc__ or ""
            runner.run(parser.get_doctest(text, {"np": np, **vars(nr)}, name, None, None))
    assert runner.tries > 0 and runner.failures == 0


def test_hamakers_tables(tmp_path):
    lines = run_example("hamaker_tables.py", "--trials", "3", folder=tmp_path).stdout.splitlines()
    assert len(lines) == 22 and not any("failed" in line for line in lines if "paper" not in line)
    paper, here = (np.array(line.split("|")[2:-1], float) for line in lines[2:4])
    np.testing.assert_allclose(here, paper, rtol=0.25)


def test_the_ispg_tables(tmp_path):
    rows = run_example("ispg_tables.py", folder=tmp_path).stdout.splitlines()[2:]
    assert len(rows) == 40 and max(float(row.split("|")[6]) for row in rows) <= 1e-6


def test_the_location_problem(tmp_path):
    printed = run_example("location.py", "--variables", "2000", folder=tmp_path).stdout
    ours, theirs = map(float, re.findall(r"f = (\S+)", printed)[1:])
    assert "CONVERGED" in printed and ours <= theirs * (1 + 1e-8)


def test_the_digits_factorise(tmp_path):
    printed = run_example("factorise_digits.py", folder=tmp_path).stdout
    errors = [float(error) for error in re.findall(r"error (\S+),", printed)]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.27


def test_deblurring_sharpens(tmp_path):
    printed = run_example("deblur.py", "--size", "96", folder=tmp_path).stdout
    _, blurred, restored = map(float, re.findall(r"error (\S+)", printed))
    assert "CONVERGED" in printed and restored < 0.7 * blurred


def test_the_demo_unmixes_the_real_image(tmp_path):
    done = run_example("unmix.py", folder=tmp_path)
    assert "262,144 converged" in done.stdout, done.stderr
    assert float(re.search(r"x within (\S+),", done.stdout)[1]) < 1e-13
    assert (tmp_path / "out/unmixed.png").stat().st_size > 100_000


def test_the_demo_takes_a_users_files(tmp_path, rng):
    np.save(tmp_path / "image.npy", rng.integers(0, 999, (6, 5, 8), dtype=np.uint16))
    np.save(tmp_path / "spectra.npy", rng.random((8, 5)))
    arguments = ["--image", "image.npy", "--endmembers", "spectra.npy", "--output", "maps.png"]
    assert "30 converged" in run_example("unmix.py", *arguments, folder=tmp_path).stdout
    assert (tmp_path / "maps.png").exists()


def test_simulated_redshifts_are_recovered(tmp_path):
    printed = run_example("redshifts.py", folder=tmp_path).stdout
    assert float(re.search(r"= (\S+) over", printed)[1]) < 0.05
    assert (tmp_path / "out/redshifts.png").exists()


def test_factors_fill_in_digits_better_than_means(tmp_path):
    printed = run_example("fill_in_digits.py", folder=tmp_path).stdout
    by_factors, by_means = map(float, re.findall(r"by \w+: (\S+)", printed))
    assert by_factors < 0.8 * by_means


def test_white_matter_stands_out_in_the_phantom(tmp_path):
    run_example("myelin_water.py", folder=tmp_path)
    fraction = np.load(tmp_path / "out/myelin.npy")[..., 0]
    assert fraction[55:75, 40:50].mean() == pytest.approx(0.15, abs=0.03)
    assert fraction[55:75, 18:22].mean() < 0.06


@pytest.mark.layers
def test_endmembers_are_learnt(tmp_path):
    require_frameworks()
    assert float(run_example("learn_endmembers.py", folder=tmp_path).stdout.split()[-1]) < 0.05


@pytest.mark.layers
def test_ellipses_are_packed(tmp_path):
    require_frameworks()
    lines = run_example("pack_ellipses.py", folder=tmp_path).stdout.splitlines()
    before, after = (float(line.split()[-1]) for line in lines)
    assert before > 1 and after < 0.05


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
    assert set(re.findall(r"auto(?:class|function):: (\w+)", pages)) == set(nr.__all__) - {
        "__version__"
    }
