import shutil

import pytest

from intentgc.config import load_config
from intentgc.dataset.views import plan_relations, without_relations
from intentgc.errors import InputError
from intentgc.pipeline.train import _with_kept_relations
from intentgc.pipeline.translate import _save_by_shared_nodes
from intentgc.runs.publishing import open_published


@pytest.mark.parametrize(("changes", "is_kept"), [([], False), (["model.history=7"], True)])
def test_an_earlier_models_choice_of_relations_holds_only_if_training_can_start_from_it(
    spark, output_copy, changes, is_kept
):
    run = open_published(spark, output_copy, None)
    model = run.files.model()
    then = without_relations(model.config(), {"user-city-user"}).model_dump(mode="json")
    (model.path / "model.json").write_json(model.description() | {"config": then})
    run.config = load_config(output_copy, changes)

    assert ("city" in _with_kept_relations(run, run.files).auxiliaries("user")) == is_kept


def test_the_limit_on_pairs_covers_both_passes_of_translation(spark, output_copy):
    run, compared = open_published(spark, output_copy, None), []
    shutil.rmtree(str(run.files.of("translate")))
    first, second = (one for one in plan_relations(run.config) if one.name in ("user-city-user", "item-brand-item"))
    total = sum(run.stages["translate"].counts[f"{one.name}/pairs"] for one in (first, second))
    run.config = load_config(output_copy, [f"translate.max_pairs={total - 1}"])
    _save_by_shared_nodes(run, [first], compared)

    with pytest.raises(InputError, match=f"would compare {total:,} pairs"):
        _save_by_shared_nodes(run, [second], compared)
