"""The asset bundle. Nothing here runs on Databricks."""

import re
from importlib import metadata

import pytest
import yaml
from databricks.bundles.jobs import Job

from tests.support import ROOT


def bundle():
    top = yaml.safe_load((ROOT / "jobs/databricks.yml").read_text())
    [included] = top["include"]
    return top | yaml.safe_load((ROOT / "jobs" / included).read_text())


def test_the_job_fits_the_models_that_databricks_generates_from_its_schema():
    [job] = bundle()["resources"]["jobs"].values()

    assert Job.from_dict(job).tasks[0].max_retries == 2
    with pytest.raises(ValueError, match="max_runs"):
        Job.from_dict(job | {"max_runs": 1})


def test_the_job_ends_with_clean_and_names_only_what_exists():
    [job] = bundle()["resources"]["jobs"].values()
    offered = {point.name for point in metadata.distribution("intentgc").entry_points if point.load()}

    called = [task["python_wheel_task"]["entry_point"] for task in job["tasks"]]

    assert called == ["daily", "clean"]
    assert set(called) <= offered
    assert set(re.findall(r"\$\{var\.(\w+)", str(job))) == set(bundle()["variables"])
    assert set(re.findall(r"job\.parameters\.(\w+)", str(job))) == {one["name"] for one in job["parameters"]}
