from mlflow import MlflowClient

from intentgc.config.settings import Tracking
from intentgc.model.folder import ModelFolder
from intentgc.runs.tracking import experiment_name, log_to_mlflow
from intentgc.storage.paths import StoragePath


def test_a_run_is_logged_to_a_real_store(published, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = Tracking(uri=f"sqlite:///{tmp_path}/mlflow.db", experiment="shop")

    log_to_mlflow(published.run.files, settings)

    client = MlflowClient(settings.uri)
    [run] = client.search_runs([client.get_experiment_by_name("shop").experiment_id])
    assert run.info.status == "FINISHED"
    assert run.data.params["train.epochs"] == "2"
    assert run.data.metrics["test/intentgc/ndcg_at_10"] == published.result.metrics["test", "intentgc", "ndcg@10"]
    assert {artifact.path for artifact in client.list_artifacts(run.info.run_id)} == {"model", "report.html"}
    assert (
        ModelFolder(StoragePath(client.download_artifacts(run.info.run_id, "model", str(tmp_path)))).load().trend
        is not None
    )


def test_on_databricks_a_plain_experiment_name_becomes_a_workspace_path():
    assert experiment_name("intentgc", "databricks://profile") == "/Shared/intentgc"
    assert experiment_name("/Users/team/shop", "databricks") == "/Users/team/shop"
    assert experiment_name("intentgc", "sqlite:///mlflow.db") == "intentgc"
