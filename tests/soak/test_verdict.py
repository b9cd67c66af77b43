"""The soak is too long for CI, but its verdict on the disk is tried here."""

import pytest

from tests.soak.soak import RAW_READS, READ_BYTES, SAMPLES, Sample, Soak


@pytest.mark.parametrize(("share_kept", "fails"), [(0, False), (0.25, True), (1, True)])
def test_raw_reads_must_level_off(share_kept, fails):
    soak = Soak(600)
    for n in range(SAMPLES + 1):
        reads = 150_000 * n
        megabytes = min(20 * n, 80) + share_kept * reads * READ_BYTES / 1e6
        soak.samples.append(Sample(15 * n, 2 * reads, {RAW_READS: megabytes}))
    assert [RAW_READS in drift for drift in soak.drifts()] == [True] * fails
