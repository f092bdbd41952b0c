"""A small, seeded sample of benchmarks/bench_verdicts.py."""

from benchmarks.verdicts.designs import KINDS, random_design
from hil.bench.results import OPTIONS
from hil.cli.measure import command


def test_the_random_designs_span_the_kinds_the_dividers_and_the_steering():
    designs = [random_design(seed).settings for seed in range(14)]
    assert {design.loop.kind for design in designs} == set(KINDS)
    assert {bool(design.steering) for design in designs} == {True, False}
    assert {design.clock.divider for design in designs} == {1, 2, 7}


def test_advice_is_worded_with_the_options_that_the_commands_take():
    flags = {option.name: option.opts[0] for each in command.commands.values() for option in each.params}
    assert {name: flags[name] for name in OPTIONS} == OPTIONS
