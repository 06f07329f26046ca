import pytest

from tests import regenerate
from tests.protocols import REFERENCE, THRESHOLDS


def test_scipy_gives_a_stored_threshold():
    (entry,) = (x for x in THRESHOLDS if x["protocol"] == "squid_spike")
    assert regenerate.threshold(entry, "amplitude") == pytest.approx(entry["value"], rel=2e-7)


@pytest.mark.parametrize("state", ["hyperpolarised", "spiking", "depolarised"])
def test_scipy_gives_a_stored_row_of_the_map(state):
    rows = (line.split(",") for line in (REFERENCE / "scn_map.csv").read_text().splitlines())
    stored = next(row for row in rows if row[2] == state)
    found = regenerate.map_row(*map(float, stored[:2])).split(",")
    assert found[:4] == stored[:4]
    for new, old in zip(found[4:], stored[4:], strict=True):
        assert float(new or 0) == pytest.approx(float(old or 0), abs=2e-3)
