"""Log a published run to MLflow."""

import importlib.util
import re
import tempfile
from pathlib import Path

from intentgc.config.settings import Tracking
from intentgc.errors import InputError
from intentgc.runs.records import flatten
from intentgc.runs.run_files import RunFiles
from intentgc.storage.paths import StoragePath

_LONGEST_VALUE = 500


def require_mlflow() -> None:
    if importlib.util.find_spec("mlflow") is None:
        raise InputError("The config has `mlflow`, but MLflow is not installed. Install the extra `mlflow`.")


def log_to_mlflow(files: RunFiles, settings: Tracking) -> None:
    """Log a run's config, figures, model and report. A separate client leaves the caller's MLflow state alone."""
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param

    client, record = MlflowClient(settings.uri), files.stages["infer"]
    name = experiment_name(settings.experiment, client.tracking_uri)
    experiment = client.get_experiment_by_name(name)
    experiment_id = experiment.experiment_id if experiment else client.create_experiment(name)
    tags = {"run_date": str(files.date), "intentgc_run_id": record.run_id}
    tracked = client.create_run(experiment_id, tags=tags, run_name=str(files.date)).info

    figures = {name: value for stage in files.stages.values() for name, value in stage.figures.items()}
    figures |= {f"seconds/{name}": value for stage in files.stages.values() for name, value in stage.timings.items()}
    params = [Param(_key(key), str(value)[:_LONGEST_VALUE]) for key, value in flatten(record.config).items()]
    client.log_batch(tracked.run_id, params=params)
    metrics = [Metric(_key(name), value, tracked.start_time, 0) for name, value in figures.items()]
    client.log_batch(tracked.run_id, metrics)
    with tempfile.TemporaryDirectory() as folder:
        files.model().copy_to(StoragePath(folder) / "model")
        Path(folder, "report.html").write_bytes(files.report().read())
        client.log_artifacts(tracked.run_id, folder)
    client.set_terminated(tracked.run_id)


def experiment_name(name: str, tracking_uri: str) -> str:
    """Databricks takes only a path in the workspace, so a plain name goes under /Shared there."""
    on_databricks = tracking_uri.partition(":")[0] == "databricks"
    return f"/Shared/{name}" if on_databricks and not name.startswith("/") else name


def _key(name: str) -> str:
    """Replace the characters that MLflow does not allow in a name."""
    return re.sub(r"[^\w\-./ ]", "_", name.replace("@", "_at_").replace(":", "/"))
