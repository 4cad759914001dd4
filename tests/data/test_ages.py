import numpy as np
import pytest

from grabi.comm import Group
from grabi.data.ages import usual_end


@pytest.mark.parametrize("strays", [0, 1, 500])
@pytest.mark.parametrize("distinct", [100, 10**7])
def test_a_long_log_ends_at_its_last_time_that_is_no_stray(distinct, strays):
    random = np.random.default_rng(0)
    usual = 1_500_000_000 + random.integers(distinct, size=200_000)
    times = random.permutation([*usual, *range(4_000_000_000, 4_000_000_000 + strays)])
    assert usual_end(times, Group(), None) == usual.max()
