"""The demo runs from a wheel and from a git URL, away from the checkout."""

import os
import subprocess
import sys

import pytest

from tests.support.needs import ROOT, lacking, program

PIP = [sys.executable, "-m", "pip", "--quiet"]


def wheel(folder):
    subprocess.run(
        [*PIP, "wheel", "--no-deps", "--no-build-isolation", "-w", folder, ROOT], check=True
    )
    return next(folder.glob("mqtt_tracker-*.whl"))


def git_url(folder):
    program("git")
    return f"git+{ROOT.as_uri()}" if (ROOT / ".git").exists() else lacking("a git checkout")


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_installed_demo_shows_estimates(tmp_path, source):
    site = tmp_path / "site"
    install = ["install", "--no-deps", "--no-build-isolation", "--target", site, source(tmp_path)]
    subprocess.run([*PIP, *install], check=True)
    demo = subprocess.run(
        [sys.executable, site / "bin/tracker", "demo", "--duration", "2"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert (demo.returncode, demo.stderr) == (0, "")
    assert str(site / "tracker/replay_data") in demo.stdout
    assert demo.stdout.startswith("The live page is at http://127.0.0.1:")
    static = "tracker/daemon/page/static"
    assert {x.name for x in (site / static).iterdir()} == {
        x.name for x in (ROOT / static).iterdir()
    }
    for expected in "mosquitto_sub", "/metrics", "/vehicles/", "/seattle/", "/machines/":
        assert expected in demo.stdout
    assert {path.name for path in tmp_path.iterdir() if path.suffix != ".whl"} == {"site"}
