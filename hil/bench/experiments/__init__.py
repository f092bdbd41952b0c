"""The experiments. Each plans from the instruments' declared limits, acquires readings, and judges them."""

from collections.abc import Mapping
from typing import Any

from hil.bench.experiments.base import Experiment
from hil.bench.experiments.holdover import Holdover
from hil.bench.experiments.step import Step
from hil.bench.experiments.switch import Switch
from hil.bench.experiments.tolerance import Tolerance
from hil.bench.experiments.transfer import ErrorFunction, Transfer
from hil.bench.experiments.wander import Wander

EXPERIMENTS: Mapping[str, type[Experiment[Any]]] = {
    each.result_type.experiment: each
    for each in (Transfer, ErrorFunction, Tolerance, Step, Wander, Holdover, Switch)
}
"""The built-in experiments, by the name that the command line and run.json use."""
