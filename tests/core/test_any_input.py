import pytest

from fuzzing import READERS, fuzz


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader.__name__)
def test_any_input_gives_a_result_or_one_of_our_errors(reader):
    fuzz(reader, 400)
