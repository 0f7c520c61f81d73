"""The README, the manual and the notebooks run, and the wheel works on its own."""

import re

import pytest
from helpers import ROOT, SIGMAS, finish, start_python

import jaxsbvp as sbvp


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if python_blocks(page)]


def test_the_readme_is_a_whole_program(tmp_path):
    program = python_blocks(ROOT / "README.md")[0]
    assert "4096 of 4096 paths solved" in finish(start_python("-c", program, cwd=tmp_path))


@pytest.mark.slow
def test_the_whole_readme_runs(tmp_path):
    program = "\n".join(python_blocks(ROOT / "README.md"))
    out = finish(start_python("-W", "error::RuntimeWarning", "-c", program, cwd=tmp_path))
    assert "converged, reliable" in out and "folds at 3.5138307" in out
    end, stderr = map(float, re.search(r"end +(\S+) +(\S+)", out).groups())
    assert abs(end - 0.5) < SIGMAS * stderr < 0.1


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {sbvp.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: jaxsbvp\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted([*sbvp.__all__, "baselines", "examples", "plot"])


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    finish(
        start_python(
            "-W", "error::RuntimeWarning", "-c", "\n".join(python_blocks(page)), cwd=tmp_path
        )
    )


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_a_notebook_runs(file, tmp_path):
    source = file.read_text()
    assert "assert " in source and "image/png" in source
    assert not re.search(r"sbvp\._|jaxsbvp\._", source)
    program = "import nbclient, nbformat, sys; nbclient.execute(nbformat.read(sys.argv[1], 4))"
    finish(start_python("-c", program, file, cwd=tmp_path), timeout=1500)


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    target = tmp_path / "site"
    finish(start_python("-m", "pip", "install", "--no-deps", "--target", target, ROOT))
    assert (target / "jaxsbvp/py.typed").exists()
    command = start_python(
        target / "bin/jaxsbvp", "--version", cwd=tmp_path, PYTHONPATH=str(target)
    )
    assert finish(command).strip() == sbvp.__version__
    program = python_blocks(ROOT / "README.md")[0] + "\nprint(sbvp.__file__)"
    assert str(target) in finish(start_python("-c", program, cwd=tmp_path, PYTHONPATH=str(target)))
