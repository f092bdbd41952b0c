"""Time-error records: their files, statistics and masks, and models of the clocks that make them."""

from hil.timing.analysis import Analysis, analyze
from hil.timing.clocks import Chain, Clock, Slave
from hil.timing.comparison import Hat, difference, three_cornered_hat
from hil.timing.errors import TimingError
from hil.timing.filters import low_pass, moving_average
from hil.timing.masks.files import load_mask, standard_masks
from hil.timing.masks.judging import judge
from hil.timing.masks.limits import Limit, Mask, Quantity, Sourcing
from hil.timing.masks.verdicts import LimitResult, MaskResult, Verdict, judge_tolerance, judge_transfer
from hil.timing.noise import Noise
from hil.timing.outliers import remove_outliers, remove_steps
from hil.timing.reading.capture import read_capture
from hil.timing.record import Record
from hil.timing.spectra import Spectrum, spectrum, tdev_from_density
from hil.timing.statistics import STATISTICS, Statistic, statistic
from hil.timing.trends import accuracy, detrend, time_interval, time_interval_error, trend
from hil.timing.views import FrequencySeries, Histogram, between, frequency_series, histogram
from hil.timing.writer import CaptureWriter, export_columns

__all__ = [
    "STATISTICS", "Analysis", "CaptureWriter", "Chain", "Clock", "FrequencySeries", "Hat", "Histogram",
    "Limit", "LimitResult", "Mask", "MaskResult", "Noise", "Quantity", "Record", "Slave", "Sourcing",
    "Spectrum", "Statistic", "TimingError", "Verdict", "accuracy", "analyze", "between", "detrend",
    "difference", "export_columns", "frequency_series", "histogram", "judge", "judge_tolerance",
    "judge_transfer", "load_mask", "low_pass", "moving_average", "read_capture", "remove_outliers",
    "remove_steps", "spectrum", "standard_masks", "statistic", "tdev_from_density", "three_cornered_hat",
    "time_interval", "time_interval_error", "trend",
]  # fmt: skip
