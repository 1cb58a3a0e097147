"""The processors that a fit may use."""

import os


def test_affinity_bounds_the_threads():
    from dualres_bids.resources import usable_cpus

    before = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(before)})
        assert usable_cpus(8) == usable_cpus() == 1
    finally:
        os.sched_setaffinity(0, before)
