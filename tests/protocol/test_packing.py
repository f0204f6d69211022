import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from phasord.protocol import PmuData
from phasord.protocol._data import encode_blocks
from phasord.protocol._packing import Packer, Values
from tests.support import strategies


def any_block(pmu, random):
    """Some values are too large for 16 bits, and some are absent."""

    def numbers(count):
        sizes = random.choice([1e-2, 1.0, 1e3, 1e7, np.nan], count)
        return random.standard_normal(count) * sizes

    phasors = numbers(len(pmu.phasors)) * np.exp(1j * random.uniform(-3, 3, len(pmu.phasors)))
    deviation_hz, rocof_hz_s = numbers(2)
    stat, *digitals = random.integers(0, 2**16, 1 + len(pmu.digitals)).tolist()
    analogs = tuple(numbers(len(pmu.analogs)))
    return PmuData(
        stat, tuple(phasors.tolist()), pmu.nominal_hz + deviation_hz, rocof_hz_s, analogs, digitals
    )


@settings(max_examples=25, phases=[Phase.generate])
@given(st.booleans().flatmap(strategies.configurations), st.integers(0, 2**32))
def test_the_array_packer_writes_the_bytes_of_the_typed_one(configuration, seed):
    random = np.random.default_rng(seed)
    blocks = tuple(any_block(pmu, random) for pmu in configuration.pmus)
    fields = {name: np.hstack([getattr(block, name) for block in blocks]) for name in Values._fields}
    packer = Packer(configuration.pmus)
    packer.pack(Values(**fields), body := packer.new_body())
    assert body.tobytes() == encode_blocks(blocks, configuration)
