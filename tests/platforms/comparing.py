"""What every platform's run is held to."""

import pytest

from intentgc.runs.publishing import open_published
from intentgc.storage.schema import INTERACTIONS, NEIGHBORS, RECOMMENDATIONS
from tests.support import rows_of

_NDCG = "test:intentgc:ndcg@10"


def assert_like_local_run(spark, config, published):
    """The events and neighbours are the same, and quality is within two standard errors. Returns the run."""
    run, local = open_published(spark, config, None), published.run.stages["evaluate"].figures
    for table in (INTERACTIONS, NEIGHBORS):
        assert rows_of(run.read(table)) == rows_of(published.run.read(table))
    assert run.read(RECOMMENDATIONS).count() == published.run.read(RECOMMENDATIONS).count()
    ndcg = run.stages["evaluate"].figures[_NDCG]
    print(f"NDCG@10 is {ndcg:.4f}; the local run has {local[_NDCG]:.4f} +- {local[f'{_NDCG}_stderr']:.4f}")
    assert ndcg == pytest.approx(local[_NDCG], abs=2 * local[f"{_NDCG}_stderr"])
    return run
