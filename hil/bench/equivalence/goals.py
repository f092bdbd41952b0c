"""The conditions that a scenario tries to bring about, and which of them a design has."""

from enum import Enum

from hil.fixed.model.kernel.detectors import DETECTOR_MODELS
from rtl.core.config import CoreConfig, DetectorKind
from rtl.host.registers import LockState


class Goal(Enum):
    """Each has its words for the summary, and the number of cases that must all have been seen."""

    TIES = "products at a tie and just below, of every sign", 8
    STATE_LIMITS = "a state at each limit, one inside and one beyond", 6
    CORRECTION_LIMITS = "the correction at each limit, one inside and one beyond", 6
    THRESHOLDS = "errors at the lock thresholds and one inside", 8
    SLIP_LIMITS = "errors at the slip limits and one beyond", 4
    CORNERS = "the corners of the phase detector's characteristic", 8
    CARRY = "the ratio's remainder at its carry and one short", 2
    SLEW_LIMITS = "the phase slope at its limits and one beyond", 4
    JUMP_LIMIT = "a phase offset at the limit for a jump and one beyond", 2
    WINDOW_END = "the end of the real holdover window", 5
    WHOLE_WINDOW = "the real holdover window from end to end", 1
    EDGE_WINDOW = "reference edges at each end of their window and one beyond", 4
    MONITOR_LIMITS = "the reference monitor at its limits and one beyond", 10
    COLLISIONS = "bus accesses as an update starts", 8
    BYPASS = "bypass", 1
    SECOND_BYPASS = "bypass of the second reference", 1
    MID_PULSE = "a change of the output's source while the NCO is high", 1
    CORRUPT_FRAMES = "corrupt UART frames", 5
    RESET_LOW = "a reset with the reference low", 1
    RESET_HIGH = "a reset with the reference high", 1
    RESET_RUNNING = "a reset in mid-run", 1

    def __init__(self, text: str, cases: int) -> None:
        self.text, self.cases = text, cases


def goals_of(config: CoreConfig) -> list[Goal]:
    """Those that exist in this design."""
    build_out = config.rejoin
    needs = {
        Goal.STATE_LIMITS: config.filter.stages,
        Goal.CORRECTION_LIMITS: config.filter.direct,
        Goal.SLIP_LIMITS: not DETECTOR_MODELS[config.detector.kind].wraps,
        Goal.CORNERS: config.detector.kind != DetectorKind.LINEAR,
        Goal.CARRY: config.phase_step[1],
        Goal.SLEW_LIMITS: build_out and build_out.slew,
        Goal.JUMP_LIMIT: build_out and build_out.jump_beyond,
        Goal.WINDOW_END: config.holdover,
        Goal.WHOLE_WINDOW: config.holdover,
        Goal.MONITOR_LIMITS: config.inputs.monitor,
        Goal.SECOND_BYPASS: config.inputs.count == 2,
    }
    return [goal for goal in Goal if needs.get(goal, True)]


def states_of(config: CoreConfig) -> list[str]:
    """The keys of `Verification.covered` that this design can reach."""
    needs = {
        LockState.UNLOCKED.value: True,
        LockState.LOCKED.value: True,
        LockState.LOCKED_HO_ACQ.value: config.holdover,
        LockState.HOLDOVER.value: config.holdover,
        "no-reference": True,
        "saturated": True,
        "fast-lock": config.fast_lock,
        "second-selected": config.inputs.count == 2,
        "wrap-around": Goal.SLIP_LIMITS in goals_of(config),
    }
    return [name for name, built in needs.items() if built]
