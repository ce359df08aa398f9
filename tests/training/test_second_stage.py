from intentgc.dataset.views import without_relations
from intentgc.model.dual import DualIntentNet
from intentgc.model.folder import BEFORE_SLICE, ModelFolder
from intentgc.storage.paths import StoragePath
from intentgc.training.second_stage import fit_second_stage


def test_it_is_fitted_to_towers_that_read_fewer_relations_than_were_translated(published, tmp_path):
    config, vocabulary = without_relations(published.config, {"user-city-user"}), published.vocabulary()
    folder = ModelFolder(StoragePath(str(tmp_path / "model")))
    folder.save(config, vocabulary, {BEFORE_SLICE: DualIntentNet(config, vocabulary).state_dict()}, {})

    weights = fit_second_stage(folder, config, published.run.files.paths(), tmp_path)

    assert weights.figures["ndcg@10"] > weights.figures["towers_ndcg@10"]
