"""Run a generated shop under a released IntentGC, and write down what that release reads back from it."""

import io
import json
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pandas as pd

import intentgc
from intentgc.cli import main

TABLES = [
    *("interactions", "rejects", "neighbors", "user_embeddings", "item_embeddings"),
    *("recommendations", "similar_items", "similar_users", "metrics", "runs"),
]
HISTORIES = [["i30", "i31", "i32"], ["i100"], []]
COMMANDS = [["recommend", "--user", "u9"], ["similar", "--item", "i9"], ["explain", "--user", "u9", "--item", "i9"]]
# The first date uses options whose stored form has changed since format 1.
FIRST, LATEST = "2025-04-15", "2025-04-20"
OPTIONS = {FIRST: ["window=40", "interactions.user_attributes={channel: label}"], LATEST: []}
SPARK = {"master": "local[2]", "sql.shuffle.partitions": 2, "sql.codegen.wholeStage": "false"}


def readings(spark, config, date):
    """What a reader of one date gets."""
    rows = {name: sorted(intentgc.read(name, config, spark, date).toJSON().collect()) for name in TABLES}
    graphs = (graph(config, spark, date) for graph in (intentgc.heterogeneous_graph, intentgc.translated_graph))
    return rows | {"edges": [graph.edges.count() for graph in graphs], "report": intentgc.report_html(config, date)}


def served(recommender):
    return [[[entry.id, round(entry.score, 4)] for entry in recommender.recommend(one, 10)] for one in HISTORIES]


def printed(arguments):
    with redirect_stdout(io.StringIO()) as output, suppress(SystemExit):
        main(list(map(str, arguments)))
    return output.getvalue()


def record(folder, settings):
    try:
        from intentgc.spark.session import start_session
    except ModuleNotFoundError:  # the release of format 1
        from intentgc.storage.session import start_session

    shop = intentgc.generate_shop(folder, events=4000, output=str(folder / "output"))
    events = pd.read_parquet(folder / "events.parquet")
    pd.concat([events, events[:1].assign(user_id=None)]).assign(channel=lambda rows: rows.index % 7).to_parquet(
        folder / "events.parquet", index=False
    )
    spark, found = start_session(SPARK), {"code": intentgc.__file__}
    for date, options in OPTIONS.items():
        intentgc.run(intentgc.load_config(shop, [*settings, *options]), spark, date)
        printed(["export-model", "--config", shop, "--to", folder / f"serving-{date}"])
        found[date] = {
            "readings": readings(spark, shop, date),
            "served": served(intentgc.Recommender.load(folder / f"serving-{date}")),
            "printed": [printed([*command, "--config", shop]) for command in COMMANDS],
        }
    (folder / "recorded.json").write_text(json.dumps(found))


if __name__ == "__main__":
    record(Path(sys.argv[1]), sys.argv[2:])
