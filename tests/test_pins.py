"""The objectives and the pass counts of the shared cases stay as they were pinned."""

import json

import pytest

from tests import pins
from tests.shared_data import needs_shared

FITS, PINNED = pins.fits(), json.loads(pins.FILE.read_text())

pytestmark = needs_shared


def test_every_pin_has_its_fit():
    assert FITS.keys() == PINNED.keys()


@pytest.mark.parametrize("name", FITS)
def test_a_fit_ends_where_it_was_pinned(name, tmp_path):
    objective, passes = pins.result_of(*FITS[name], tmp_path)
    pinned_objective, pinned_passes = PINNED[name]
    assert objective == pytest.approx(pinned_objective, rel=1e-6)
    # A long run follows the processor's rounding: without AVX, 141 sweeps become 96.
    assert abs(passes - pinned_passes) <= pinned_passes // (10 if pinned_passes <= 50 else 2)
