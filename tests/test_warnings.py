import concurrent.futures

import pytest

from torchsde_conformal._warnings import StabilityWarning, collected_stability_warnings, warn


def test_a_study_collects_only_the_warnings_of_its_own_thread():
    with (
        collected_stability_warnings() as collected,
        concurrent.futures.ThreadPoolExecutor() as pool,
    ):
        warn("here", StabilityWarning)
        with pytest.warns(StabilityWarning, match="elsewhere"):
            pool.submit(warn, "elsewhere", StabilityWarning).result()
    with pytest.warns(StabilityWarning, match="later"):
        warn("later", StabilityWarning)
    assert collected == ["here"]
