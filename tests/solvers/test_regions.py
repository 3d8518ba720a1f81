"""Regions against their definitions in BlitzWS, §2.4 and §5.3."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.solvers.regions import REGIONS, capsule, safe_region

shares = st.floats(1e-6, 1)
gaps = st.floats(1e-9, 1e9)
closeness = st.just(0.0) | st.floats(1e-6, 1)  # ‖x − y‖ over the most that it can be, √(2Δ).


def teardrop(progress, gap, separation):
    """Return the centres, as distances from y, and the radii of the balls that make S_ξ."""
    beta = np.concatenate(
        [np.geomspace(1e-9, 0.25, 40_000), 0.5 - np.geomspace(1e-9, 0.25, 40_000)]
    )
    bracket = 1 + beta / (1 - beta) * (1 - separation**2 / (2 * gap))
    bracket -= (1 - progress) / (1 - 2 * beta)
    beta, bracket = beta[bracket > 0], bracket[bracket > 0]
    return beta * separation, beta * np.sqrt(2 * gap * bracket)


@given(shares, gaps, closeness)
def test_the_capsule_holds_the_teardrop_and_little_more(progress, gap, close):
    separation = close * np.sqrt(2 * gap)
    centres, radii = teardrop(progress, gap, separation)
    found = capsule(progress, gap, separation)
    near, far = sorted([found.near * separation, found.far * separation])
    reach = np.abs(centres - np.clip(centres, near, far)) + radii
    assert reach.max() <= found.radius * (1 + 1e-9)
    assert found.radius == pytest.approx(radii.max(), rel=1e-3)
    assert far + found.radius == pytest.approx((centres + radii).max(), rel=1e-3)


@given(gaps, closeness)
def test_the_safe_region_lies_inside_the_gap_safe_ball(gap, close):
    separation = close * np.sqrt(2 * gap)
    found = safe_region(gap, separation)
    assert found.near * separation + found.radius <= np.sqrt(2 * gap) * (1 + 1e-12)


@pytest.mark.parametrize("region", REGIONS.values())
def test_a_gap_that_rounds_below_zero_gives_a_point(region):
    assert region(0.5, -1e-18, 1e-9).radius == 0
