import pytest
from fuzzing import attempt

COUNTS = {"csv": 120, "workbook": 20, "geojson": 40, "formula": 400, "model": 40}


@pytest.mark.parametrize("target", COUNTS)
def test_damaged_input_gives_a_result_or_an_input_error(target, tmp_path):
    outcomes = {attempt(target, seed, tmp_path) for seed in range(COUNTS[target])}
    assert outcomes == {"result", "refused"}
