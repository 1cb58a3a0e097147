"""One declaration gives the flag, the Nipype input and the check."""

import argparse
from dataclasses import dataclass
from typing import Literal

import pytest
from nipype.interfaces.base import TraitError

from dualres_bids import interfaces
from dualres_bids.cli import manual
from dualres_bids.cli.arguments import add_options
from dualres_bids.errors import ParameterError
from dualres_bids.exam.decisions import DECIDABLE
from dualres_bids.interfaces.base import InputSpec
from dualres_bids.interfaces.options import takes
from dualres_bids.options.commands import FitOptions
from dualres_bids.options.spec import Options, option
from dualres_bids.options.stages import (
    FindingsOptions,
    FirstLevelOptions,
    ResourceOptions,
    RuleOptions,
)


@dataclass(frozen=True)
class Example(Options):
    step_size: float = option(0.5, "the step", metavar="MM", above=0, below=1)
    shape: Literal["ball", "box"] = option("box", "the shape")
    width: float | Literal["auto"] | None = option(None, "the width", unset="none")
    polish: bool = option(True, "polish the result")


def test_a_declaration_becomes_flags():
    parser = argparse.ArgumentParser()
    add_options(parser, Example)
    line = ["--step-size", "0.25", "--shape", "ball", "--width", "auto", "--no-polish"]
    assert Example.of(vars(parser.parse_args(line))) == Example(0.25, "ball", "auto", False)
    assert Example.of(vars(parser.parse_args([]))) == Example()
    text = " ".join(parser.format_help().split())
    assert "--step-size MM the step (above 0 and below 1; default: 0.5)" in text
    assert "--no-polish do not polish the result" in text


def test_a_declaration_becomes_traits():
    @takes(Example)
    class Spec(InputSpec):
        pass

    assert Spec().get_traitsfree() == {"step_size": 0.5, "shape": "box", "polish": True}
    assert (Spec(width="auto").width, Spec(width=2).width) == ("auto", 2.0)
    with pytest.raises(TraitError):
        Spec(shape="cone")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("step_size", 0, "--step-size is 0; give a number that is above 0 and below 1."),
        ("step_size", 1, "--step-size is 1; give a number that is above 0 and below 1."),
        ("width", float("nan"), "--width is nan; give a number or auto."),
        ("width", "wide", "--width is 'wide'; give a number or auto."),
        ("shape", "cone", "--shape is 'cone'; give ball or box."),
    ],
)
def test_a_declaration_becomes_a_check(name, value, message):
    with pytest.raises(ParameterError) as raised:
        Example(**{name: value})
    assert str(raised.value) == message


def test_no_parser_or_interface_restates_an_option():
    declared = FitOptions.declared() | FirstLevelOptions.declared() | ResourceOptions.declared()
    by_flag = {each.flag: each for each in declared.values()}
    for parser in manual.commands().values():
        for flag in by_flag.keys() & parser._option_string_actions.keys():
            assert parser._option_string_actions[flag].help.endswith(by_flag[flag].help)
    seen = set()
    for name in interfaces.__all__:
        for field, trait in getattr(interfaces, name)().inputs.items():
            if field in declared:
                assert trait.desc == declared[field].help
                seen.add(field)
    assert declared.keys() - seen == {"covariance", "compare", "names", "report", "threads"}


def test_dualres_threshold_applies_each_option_of_the_rule_and_the_findings():
    """It takes them all as flags, and would ignore one that is no decision."""
    assert {*RuleOptions.declared(), *FindingsOptions.declared()} <= set(DECIDABLE)
