"""The earlier model that a run applies or starts from, and the relations that it needs."""

from intentgc.config import Config
from intentgc.dataset.views import plan_relations
from intentgc.model.folder import ModelFolder
from intentgc.runs.publishing import earlier_runs
from intentgc.runs.run import Run
from intentgc.runs.run_files import RunFiles


def warm_start_run(run: Run) -> RunFiles | None:
    """Find the run to warm-start from. One of this date or later has seen events that this run must not."""
    stages = next(earlier_runs(run, same_date=False), None) if run.config.train.warm_start else None
    return RunFiles(run.records, stages) if stages else None


def needed_relations(run: Run) -> set[str]:
    """Those that validation may not drop."""
    if run.earlier_model:
        return relations_of(ModelFolder(run.earlier_model).config())
    earlier = warm_start_run(run)
    return relations_of(earlier.model().config()) if earlier else set()


def relations_of(config: Config) -> set[str]:
    return {relation.name for relation in plan_relations(config)}
