"""The asset bundle against Databricks' own schema. Nothing here runs on Databricks."""

import json
import re
from importlib import metadata

import pytest
import yaml

from tests.support import ROOT

pytestmark = pytest.mark.platform


def bundle():
    top = yaml.safe_load((ROOT / "jobs/databricks.yml").read_text())
    [included] = top["include"]
    return top | yaml.safe_load((ROOT / "jobs" / included).read_text())


def test_the_bundle_fits_the_published_schema():
    import jsonschema

    # Go's patterns name classes of letters, which Python's lack.
    text = (ROOT / ".venv/bundle-schema.json").read_text().replace(r"\\p{L}", "a-zA-Z").replace(r"\\p{N}", "0-9")
    validator, misspelt = jsonschema.Draft202012Validator(json.loads(text)), bundle()
    misspelt["resources"]["jobs"]["intentgc_daily"]["tasks"][0]["max_retry"] = 2

    validator.validate(bundle())
    assert not validator.is_valid(misspelt)


def test_the_job_ends_with_clean_and_names_only_what_exists():
    [job] = bundle()["resources"]["jobs"].values()
    offered = {point.name for point in metadata.distribution("intentgc").entry_points if point.load()}

    called = [task["python_wheel_task"]["entry_point"] for task in job["tasks"]]

    assert called == ["daily", "clean"]
    assert set(called) <= offered
    assert set(re.findall(r"\$\{var\.(\w+)", str(job))) == set(bundle()["variables"])
    assert set(re.findall(r"job\.parameters\.(\w+)", str(job))) == {one["name"] for one in job["parameters"]}
