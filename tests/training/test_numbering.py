import numpy as np
import pytest

from intentgc.training.numbering import Numbering


def test_ids_keep_their_numbers_until_a_restart():
    numbering = Numbering(10)

    first, second = numbering.add(np.array([7, 7, 3])), numbering.add(np.array([3, 9, 7]))

    assert (first.tolist(), second.tolist(), numbering.ids.tolist()) == ([0, 0, 1], [1, 2, 0], [7, 3, 9])
    numbering.restart()
    assert numbering.find(np.arange(10)).tolist() == [-1] * 10
    for outside in (10, -1):
        with pytest.raises(IndexError, match="outside the graph"):
            numbering.add(np.array([outside]))
