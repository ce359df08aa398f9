import os
import signal
import time
from dataclasses import replace

import pytest

from intentgc.dataset.views import without_relations
from intentgc.errors import InputError, IntentGCError
from intentgc.model.dual import DualIntentNet
from intentgc.model.folder import BEFORE_SLICE, ModelFolder
from intentgc.scoring.graph import PathFiles
from intentgc.storage.paths import StoragePath
from intentgc.training.second_stage import fit_second_stage
from tests.support import ROOT
from tests.training.test_launch import job_for, launch


def test_it_is_fitted_to_towers_that_read_fewer_relations_than_were_translated(published, tmp_path):
    config, vocabulary = without_relations(published.config, {"user-city-user"}), published.vocabulary()
    folder = ModelFolder(StoragePath(str(tmp_path / "model")))
    folder.save(config, vocabulary, {BEFORE_SLICE: DualIntentNet(config, vocabulary).state_dict()}, {})

    weights = fit_second_stage(folder, config, published.run.files.paths(), tmp_path)

    assert weights.figures["ndcg@10"] > weights.figures["towers_ndcg@10"]


class KillsItsReader(PathFiles):
    def open(self, view, scratch):
        time.sleep(3)  # the other rank ends well meanwhile
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_first_rank_that_dies_while_it_fits_the_paths_leaves_no_usable_model(spark, published, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    job = job_for(published, tmp_path, "train.processes=2", "train.max_steps=4")
    job = replace(job, paths=KillsItsReader(**vars(published.run.files.paths())))

    with pytest.raises(IntentGCError, match="died without a traceback"):
        launch(spark, job)

    with pytest.raises(InputError, match="is unfinished"):
        ModelFolder(job.model).require_readable()
