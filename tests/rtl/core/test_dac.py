from fractions import Fraction

import numpy as np
import pytest

from rtl.core.config import Drive, Steering
from rtl.core.dac import Dac


def loading(code):
    return {"tune": [1], "limb": [code & 0xFFFF, code >> 16]}


@pytest.mark.parametrize(("code", "inverted"), [(0, False), (77, False), (255, False), (77, True)])
def test_the_sigma_delta_pin_is_high_for_its_code(waves, code, inverted):
    dac = Dac(Steering(Fraction(10**7), 5, Drive.SIGMA_DELTA, 8, inverted))
    (pin,) = waves(dac, loading(code), ["dac_out"], 266)
    assert pin[10:].sum() == (255 - code if inverted else code)


def test_an_spi_frame_reads_the_same_on_either_edge(waves):
    steering = Steering(Fraction(10**7), 5, Drive.SPI, 20, spi_frame="001" + "d" * 20 + "0")
    select_n, clock, data = waves(Dac(steering), loading(0xA53C9), ["dac_cs_n", "dac_sclk", "dac_mosi"], 210)
    for edge in (1, -1):
        at = np.flatnonzero(np.diff(clock) == edge)
        assert "".join(map(str, data[at])) == "".join(map(str, data[at + 1])) == f"001{0xA53C9:020b}0"
        assert not select_n[at].any()
    assert select_n[0] == select_n[-1] == 1
