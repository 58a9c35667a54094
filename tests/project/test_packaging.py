"""The package works from outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.examples import ROOT


@pytest.mark.newest_only
def test_a_wheel_built_from_the_sdist_runs_both_applications(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "dist", "__pycache__"),
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if "dist-info" not in path.name] == ["panelmpl"]
    assert (site / "panelmpl/_data/union.csv").exists()

    # The extras are hidden, to show that the package needs none of them.
    script = (
        "import runpy, sys; sys.modules.update(matplotlib=None, tqdm=None);"
        "import panelmpl; print(panelmpl.__file__); runpy.run_module('panelmpl', "
        "run_name='__main__')"
    )
    environment = os.environ | {"PYTHONPATH": str(site)}
    shown = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )
    assert shown.startswith(str(site))
    assert "-0.4095" in shown
    assert "HIV trial" in shown
