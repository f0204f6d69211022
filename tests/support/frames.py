"""Small hand-made streams."""

import cmath
import struct
from binascii import crc_hqx

from phasord.protocol import (
    Configuration,
    ConfigurationFrame,
    DataFrame,
    PhasorChannel,
    PmuConfiguration,
    PmuData,
    PmuDetails,
    Stamp,
    encode,
)
from phasord.protocol._configuration_codec import encode_configuration

SOC = 1_767_614_400


class Device:
    """One PMU. Frame `index` is stamped `index / rate` after `soc`, and its first phasor reads 1000 + index."""

    def __init__(
        self, idcode=7, rate=50, time_base=1_000_000, names=("VA",), station="STATION", soc=SOC, **pmu
    ):
        self.idcode, self.soc = idcode, soc
        block = PmuConfiguration(station, idcode, phasors=tuple(map(PhasorChannel, names)), **pmu)
        self.configuration = Configuration((block,), rate, time_base)

    def cfg(self, idcode=None, **options):
        return encode(
            ConfigurationFrame(
                self.idcode if idcode is None else idcode, Stamp(), self.configuration, **options
            )
        )

    def data(self, index, shift_s=0.0, stat=0, quality=0, phasor=None, frequency_hz=60.0):
        configuration = self.configuration
        time_ns = self.soc * 10**9 + round((index / configuration.rate_hz + shift_s) * 1e9)
        phasors = (cmath.rect(1000 + index, 0.5) if phasor is None else phasor,) * len(
            configuration.pmus[0].phasors
        )
        block = PmuData(stat, phasors, frequency_hz, 0.0)
        return encode(
            DataFrame(
                self.idcode, Stamp.at(time_ns, configuration.time_base, quality), (block,), configuration
            )
        )

    def recording(self, count):
        return self.cfg() + b"".join(map(self.data, range(count)))


def large_configuration(pmu_count):
    """Its CFG-3 takes about 1,000 bytes for each PMU."""
    phasors = tuple(PhasorChannel(f"V{number}".ljust(240, "x"), component=1) for number in range(4))
    pmus = (PmuConfiguration(f"P{n}", n + 1, phasors=phasors, details=PmuDetails()) for n in range(pmu_count))
    return Configuration(tuple(pmus), 50)


def cfg3_with_one_crc(configuration, idcode=7):
    """As openPDC fragments it: one image with one CRC, cut up, with a header before each later piece."""

    def head(size, index):
        return struct.pack(">HHHIIH", 0xAA52, size, idcode, 0, 0, index)

    image = head(65535, 1) + encode_configuration(configuration, is_cfg3=True)
    image += crc_hqx(image, 0xFFFF).to_bytes(2)
    pieces = [image[start : start + 65519] for start in range(65535, len(image), 65519)]
    indices = [*range(2, len(pieces) + 1), 65535]
    return image[:65535] + b"".join(head(16 + len(p), n) + p for n, p in zip(indices, pieces, strict=True))


def rough_stream(soc=SOC):
    """Frames 0 to 29, with all that can go wrong. Only 0, which is cut, and 9, which is damaged, are beyond saving."""
    old, new = (Device(station="Süd", names=names, soc=soc) for names in (("VA",), ("VA", "VB")))
    special = {
        3: b"junk\xaa\xaa\x00" + old.data(3),
        6: b"\xaa\x31\xff\xf0" + old.data(6),
        9: old.data(9)[:-1] + b"?",
        12: old.data(12) * 2,
        14: old.data(14, phasor=complex("nan")),
        16: old.data(16, stat=0x2000, quality=7),
        20: new.cfg() + new.data(20),
    }
    frames = (special.get(index) or (old if index < 20 else new).data(index) for index in range(1, 30))
    return old.data(0)[11:] + old.cfg() + b"".join(frames)
