from intentgc.sources.reading import build_inputs, read_sources
from intentgc.sources.review import EventSizes, IdMatch, RelationSize, event_sizes, id_matches, relation_sizes


def test_figures_of_a_small_shop(spark, configure, write):
    pairs = ["u1,a", "u1,a", "u1,b", "u2,b", "u3,007", "u3,007"]
    config = configure(
        {"path": write("log.csv", "user,item,time\n" + "".join(f"{pair},2024-01-01\n" for pair in pairs))},
        items={
            "path": write("items.csv", "id,brand\na,Acme\na,Acme\nb,Acme\n7,Acme\nc,Unknown\n"),
            "id": "id",
            "attributes": {"brand": "label"},
        },
        links={"brand": {"path": write("follows.csv", "user,brand\nu3,Zeta\n"), "user": "user", "value": "brand"}},
        translate={"max_degree": 3},
    )
    checked = read_sources(spark, config, None)
    inputs = build_inputs(spark, checked, config)
    assert event_sizes(inputs.events) == EventSizes(users=3, items=3, repeats=2)
    assert id_matches(checked) == [IdMatch("interactions", "items", 1, 2, "007", 2, "7", repeated=1)]
    assert relation_sizes(inputs, config) == [
        RelationSize("user-item-user", 4, 3, pairs=2, largest="b", largest_degree=2),
        RelationSize("user-brand-user", 3, 2, pairs=2, largest="Acme", largest_degree=2),
        RelationSize("item-user-item", 4, 3, pairs=2, largest="u1", largest_degree=2),
        RelationSize("item-brand-item", 3, 1, hubs=1, hub_edges=3, largest="Acme", largest_degree=3),
    ]
    inputs.release()
