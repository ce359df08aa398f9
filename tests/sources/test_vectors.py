import numpy as np
import pytest
from pyspark.ml.linalg import Vectors

from intentgc.config import load_config
from intentgc.errors import InputError
from intentgc.sources import read_inputs
from intentgc.utils.vectors import parse_vector

FORMS = [
    "[0.3, -0.4]",
    "0.3,-0.4",
    "[ 3. -4.]",
    "(3e-1,\n-4E-1)",
    "0,3;-0,4",
    "3|-4",
    '["3", "-4"]',
    "{3,-4}",
    "3, -4,",
    "[np.float32(3), np.float32(-4)]",
]


@pytest.mark.parametrize("text", [*FORMS, "array([ 3., -4.], dtype=float32)", "[[3e200, -4e200]]"])
def test_a_vector_is_read_as_programs_write_it(text):
    vector, fault = parse_vector(text)

    assert (vector.tolist(), fault) == (pytest.approx([0.6, -0.8]), "")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[1, "NaN"]', "not finite"),
        ("[1, null]", "not finite"),
        ("1 inf", "not finite"),
        ("[0, 0]", "zeros"),
        ("[1 2 ... 9]", "not lists of numbers"),
        ("1,,2", "not lists of numbers"),
        ("(3,[0],[1.0])", "not lists of numbers"),
    ],
)
def test_what_cannot_be_used_has_a_cause(text, cause):
    vector, fault = parse_vector(text)

    assert cause in fault
    assert len(vector) == 0


def config_of(write, items):
    events = {"path": write("events.csv", "u,i,t\na,1,2025-01-01\n"), "user": "u", "item": "i", "time": "t"}
    return load_config({"interactions": events, "items": {"path": items, "id": "i", "attributes": {"v": "vector"}}})


def test_unusable_vectors_are_counted_and_missing(spark, write):
    items = write("items.csv", 'i,v\n1,"[3,4]"\n2,4 3\n3,"[1,2,3]"\n4,"[nan,1]"\n5,\n6,[]\n7,n/a\n8,red\n')

    inputs = read_inputs(spark, config_of(write, items), None)

    found = {row.node_id: row.vector for row in inputs.vectors.collect()}
    assert found == {"1": pytest.approx([0.6, 0.8]), "2": pytest.approx([0.8, 0.6])}
    assert (inputs.counts["items.accepted"], inputs.counts["items.attributes.v.unusable"]) == (8, 3)
    assert "1 of another length than 2, 1 that are not lists of numbers, 1 with" in inputs.find_warnings()[-1]
    inputs.release()


@pytest.mark.parametrize("value", [[3.0, 4.0], Vectors.dense([3, 4])], ids=["array", "MLlib"])
def test_a_frame_may_hold_arrays_or_mllibs_vectors(spark, write, value):
    frames = {"items": spark.createDataFrame([("1", value)], ["i", "v"])}

    inputs = read_inputs(spark, config_of(write, None), None, frames)

    np.testing.assert_allclose(inputs.vectors.first().vector, [0.6, 0.8], rtol=1e-6)
    inputs.release()


def test_a_vector_cannot_be_on_event_rows():
    with pytest.raises(InputError, match="cannot be on event rows; give it in items"):
        load_config({"interactions": {"user": "u", "item": "i", "item_attributes": {"v": "vector"}}})
