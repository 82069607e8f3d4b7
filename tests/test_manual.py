"""The examples and the manual's snippets run, and its links lead somewhere."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import streamhawk as sh
from tests.spark.support import ENVIRONMENT, require_spark

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These need a broker, a session or a shell, and have tests of their own.
ELSEWHERE = {"aiomqtt_models.py", "camera_monitoring.py", "spark.md", "tutorials"}


def run(folder, *arguments):
    environment = os.environ | ENVIRONMENT | {"MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def snippets(page):
    return re.findall(
        r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose)}


def here(paths):
    return [pytest.param(path, id=path.name) for path in paths if not {path.name, path.parent.name} & ELSEWHERE]


@pytest.mark.parametrize("example", here(sorted((ROOT / "examples").glob("*.py"))))
def test_examples_run(example, tmp_path):
    if example.name.startswith("spark"):
        require_spark()
    assert run(tmp_path, example) or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", here(filter(snippets, PAGES)))
def test_snippets_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(snippets(page)), "utf-8")
    run(tmp_path, "page.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_sample_record_is_a_model_with_its_own_figures():
    record = json.loads(re.search(r'(?m)^{"type": "model".*', (ROOT / "docs/formats.md").read_text("utf-8"))[0])
    model = sh.HawkesModel.from_dict(record)
    assert model.branching_ratio == pytest.approx(record["branching_ratio"], abs=5e-4)
    assert model.timescale == pytest.approx(record["timescale"], abs=5e-3)
