import os
import time
from dataclasses import replace

import psutil
import pytest
import torch
from pyspark.ml.torch.distributor import TorchDistributor

from intentgc.config import load_config
from intentgc.config.settings import Train
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.errors import InputError, IntentGCError
from intentgc.model.dual import DualIntentNet
from intentgc.model.folder import ModelFolder
from intentgc.node_store.store import NodeStore
from intentgc.storage.paths import StoragePath
from intentgc.training import held_out
from intentgc.training.distributed import DistributedContext, init_distributed
from intentgc.training.job import TrainingJob
from intentgc.training.launch import Ranks, placement
from intentgc.training.loop import Trainer
from tests.support import ROOT, session_settings


def launch(spark, job):
    with Ranks(spark, job.config.train) as ranks:
        ranks.run(job)


def job_for(published, tmp_path, *settings):
    files, folder = published.run.files, StoragePath(str(tmp_path))
    vocabulary = files.of("prepare") / "vocabulary.parquet"
    return TrainingJob(
        load_config(published.config, settings), files.store(), vocabulary, folder, folder / "checkpoint"
    )


@pytest.fixture
def with_tls(spark):
    """The session says that it has TLS, which is all that TorchDistributor looks at."""
    settings = {"spark.sql.legacy.setCommandRejectsSparkCoreConfs": "false", "spark.ssl.enabled": "true"}
    for key, value in settings.items():
        spark.conf.set(key, value)
    yield spark
    for key in reversed(settings):
        spark.conf.unset(key)


def test_ranks_on_a_cluster_with_tls_are_refused_by_the_key_that_allows_them(with_tls, published, tmp_path):
    with pytest.raises(InputError, match=r"has TLS.*set train\.allow_unencrypted: true"):
        launch(with_tls, job_for(published, tmp_path, "train.processes=2", "train.place=executors"))


@pytest.mark.parametrize("place", ["driver", "executors"])
def test_two_ranks_train_to_the_quality_of_one_even_beside_tls(with_tls, published, tmp_path, place):
    settings, allowed = session_settings(with_tls), f"train.allow_unencrypted={place == 'executors'}"
    job = job_for(published, tmp_path, "train.processes=2", f"train.place={place}", allowed)

    launch(with_tls, job)

    assert session_settings(with_tls) == settings
    two, one = (folder.description()["training"] for folder in (ModelFolder(job.model), published.run.files.model()))
    assert two["step"] == one["step"]
    assert two["curve"] != one["curve"]
    assert two["figures"]["validation_ndcg@100"] == pytest.approx(one["figures"]["validation_ndcg@100"], rel=0.06)


def test_two_ranks_share_their_work_and_hold_the_same_weights_after_both_phases(spark, published, tmp_path):
    job = job_for(published, tmp_path, "train.processes=2", "train.max_steps=20", "train.through_items_below=0")

    def rank():
        torch.set_num_threads(1)
        vocabulary = Vocabulary.load(job.vocabulary)
        with init_distributed(use_gpu=False) as context:
            torch.manual_seed(context.rank)  # so that only the exchange between ranks can make them agree
            model, store = DualIntentNet(job.config, vocabulary), NodeStore(job.store, tmp_path)
            held_out._SCORES_AT_ONCE = 2000  # so that each rank has several blocks of users
            trainer = Trainer(model, store, vocabulary, job.config, context)
            trained = trainer.train()
            torch.save([trained.validation_weights, trained.weights], tmp_path / f"rank-{context.rank}")

            alone = Trainer(model, store, vocabulary, job.config, DistributedContext())
            scores = [one.validator.scores() | one.validator.relation_importance() for one in (trainer, alone)]
            torch.testing.assert_close(*scores, atol=0.005, rtol=0)
            torch.testing.assert_close(*(one.objective.snapshot.items for one in (trainer, alone)))

            def gradients(*numbers):
                model.zero_grad()
                for number in numbers:  # the tokens overlap in part, and only rank 1 uses the dense layers
                    vectors = model.table("item")(torch.arange(3 * number, 5 + 4 * number))
                    (model.item_net.dense(vectors) if number else vectors).square().sum().backward()
                return model.table("item").embedding.weight, model.item_net.dense[0].weight

            mean = [weight.grad.to_dense() / 2 for weight in gradients(0, 1)]
            for in_16_bits, tolerance in ((False, 1e-6), (True, 0.01)):
                weights = gradients(context.rank)
                context.average_gradients(model, in_16_bits)
                found = [weight.grad.to_dense() for weight in weights]
                torch.testing.assert_close(found, mean, atol=tolerance * float(mean[0].abs().max()), rtol=tolerance)
                assert weights[0].grad._indices().tolist() == [list(range(9))]

    TorchDistributor(num_processes=2, local_mode=True, use_gpu=False).run(rank)

    first, second = (torch.load(tmp_path / f"rank-{number}") for number in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert not torch.equal(*(weights["tables.shared.embedding.weight"] for weights in first))


def test_ranks_that_were_started_early_end_without_a_job_and_hide_nothing_that_the_caller_prints(spark, capsys):
    def waiting():
        own = psutil.Process().children(recursive=True)
        return [one for one in own if "torch" in " ".join(one.as_dict(["cmdline"], ad_value=[])["cmdline"])]

    with Ranks(spark, Train()) as ranks:
        ranks.start()
        print("still seen")
        while not waiting():
            time.sleep(0.05)

    assert not waiting()
    assert capsys.readouterr().out == "still seen\n"


class FailsInRankOne(StoragePath):
    def read(self):
        if os.environ["RANK"] == "1":
            raise OSError("this disk is broken")
        return super().read()


def test_a_crash_in_one_rank_fails_the_job_with_its_traceback(spark, published, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    job = job_for(published, tmp_path, "train.processes=2")
    job = replace(job, vocabulary=FailsInRankOne(job.vocabulary.location))

    with pytest.raises(IntentGCError, match=r"(?s)^Training failed in rank 1:\nTraceback.*this disk is broken"):
        launch(spark, job)

    assert not ModelFolder(job.model).is_whole()


def test_too_few_slots_are_refused_without_waiting_for_spark(spark, published, tmp_path):
    job = job_for(published, tmp_path, "train.processes=3", "train.place=executors")

    with pytest.raises(InputError, match="is 3, but the cluster can run only 2 tasks"):
        launch(spark, job)


@pytest.mark.parametrize(
    ("gpus", "settings", "outcome"),
    [
        ("0", {"device": "auto"}, (False, 0)),
        ("1", {"device": "cpu"}, (False, 0)),
        ("2", {"device": "auto"}, (False, 2)),
        ("1", {"device": "gpu", "place": "driver"}, (True, 0)),
        ("0", {"device": "gpu"}, None),
        ("0.25", {"device": "auto"}, None),
        ("3", {"device": "gpu"}, None),
    ],
)
def test_ranks_on_executors_get_the_gpus_that_spark_assigns(spark, gpus, settings, outcome):
    session, train = spark.newSession(), Train(**{"processes": 4, "place": "executors"} | settings)
    session.conf.set("spark.sql.legacy.setCommandRejectsSparkCoreConfs", "false")
    session.conf.set("spark.task.resource.gpu.amount", gpus)

    if outcome:
        assert placement(session, train) == outcome
    else:
        with pytest.raises(InputError, match=r"whole number that divides train\.processes"):
            placement(session, train)
