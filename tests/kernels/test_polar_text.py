import numpy as np
import orjson
from hypothesis import example, given
from hypothesis import strategies as st

from phasord.daemon._messages import six_decimals, to_json, to_polar


def polar_arrays(phasors):
    return list(map(six_decimals, to_polar(phasors)))


@given(st.lists(st.complex_numbers(min_magnitude=1e-9, max_magnitude=9e7) | st.just(complex(np.nan, 0))))
@example([complex(-1, -0.0), complex(-1, -1e-9), -1 + 0j, 0j, 1j, -1j, 0.9999996 + 0j, 1 + 1j, -9e7 + 1j])
def test_polar_arrays_are_json_with_numpys_values(phasors):
    phasors = np.array(phasors, complex)
    magnitudes, angles_deg = np.array(orjson.loads(to_json(polar_arrays(phasors))), float)
    np.testing.assert_allclose(magnitudes, np.abs(phasors), rtol=0, atol=5.2e-7)
    assert np.array_equal(np.isnan(angles_deg), np.isnan(phasors))
    assert not ((angles_deg <= -180) | (angles_deg > 180)).any()
    assert not (abs((angles_deg - np.angle(phasors, deg=True) + 180) % 360 - 180) > 1.1e-6).any()


def test_what_is_too_large_to_be_a_voltage_is_null():
    assert orjson.loads(to_json(polar_arrays(np.array([1e300, np.inf], complex))[0])) == [None, None]
