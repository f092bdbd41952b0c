from dataclasses import dataclass, fields, is_dataclass, replace

import pytest

from hil.fixed.model.kernel.detectors import DETECTOR_MODELS
from hil.fixed.synthesis.detectors import DETECTOR_DESIGNS
from rtl import GatewareError
from rtl.core.config import DetectorKind, Lock
from rtl.core.detectors import DETECTOR_PROGRAMS


@dataclass(frozen=True)
class LaterLock(Lock):
    added: int = 1


def test_a_field_of_a_later_release_changes_the_identity_only_when_it_is_used(preset):
    config = preset("type2").config
    unused, used = (replace(config, lock=LaterLock(**vars(config.lock), added=value)) for value in (1, 2))
    assert unused.identity == config.identity != used.identity


def variants(value):
    """Copies of a configuration that each differ from it in one number."""
    if is_dataclass(value):
        for field in fields(value):
            yield from (
                replace(value, **{field.name: other}) for other in variants(getattr(value, field.name))
            )
    elif isinstance(value, tuple):
        for at, item in enumerate(value):
            yield from ((*value[:at], other, *value[at + 1 :]) for other in variants(item))
    elif value is not None and not isinstance(value, str):
        yield value ^ 1 if isinstance(value, int) else value + 1


@pytest.mark.parametrize("name", ["synce", "gpsdo"])
def test_every_number_counts_in_the_identity(preset, name):
    config = preset(name).config
    identities = [config.identity, *(variant.identity for variant in variants(config))]
    assert len(set(identities)) == len(identities) > 35


def test_an_unknown_phase_detector_is_refused(preset):
    with pytest.raises(GatewareError, match=r"no phase detector 'tanlock'\. Choose from linear, sine"):
        replace(preset("type2").config.detector, kind="tanlock")


def test_every_phase_detector_exists_on_all_three_sides():
    assert set(DetectorKind) == set(DETECTOR_DESIGNS) == set(DETECTOR_MODELS) == set(DETECTOR_PROGRAMS)
