"""The snippets of docs/spark.md, which need a session."""

import re

import pytest

from tests.spark.support import ROOT, as_dicts, assert_same_model, monitored, require_spark

require_spark()
pytestmark = pytest.mark.spark


def test_the_snippets_give_the_models_of_a_single_process(spark, tmp_path):
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "spark.md").read_text(), re.DOTALL))
    # The JVM keeps the working folder that it started in.
    for name in ("events", "checkpoint", "models"):
        code = code.replace(f'"{name}"', repr(str(tmp_path / name)))
    exec(code, names := {"spark": spark})

    assert names["model"].branching_ratio == pytest.approx(0.6, abs=0.1)
    (row,) = as_dicts(spark.read.parquet(str(tmp_path / "models")).collect())
    assert_same_model(row, monitored(names["times"], half_life=3600)[0])
