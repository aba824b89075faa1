"""A program that was written against a released version keeps working."""

import ast
import inspect
import pkgutil
from pathlib import Path

import pytest

import priceflow as pf

LINES = [line for line in Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines() if line[0] != "#"]


def released_arguments(text):
    return ast.parse(f"def released({text}: pass").body[0].args


def defaults_by_name(arguments):
    """The source text of each default that is a plain value."""
    positional = zip(reversed(arguments.args), reversed(arguments.defaults), strict=False)
    pairs = [*positional, *zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)]
    return {one.arg: ast.unparse(default) for one, default in pairs if default and ast.unparse(default) != "..."}


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_a_released_name_still_takes_its_arguments_with_their_defaults(line):
    name, _, text = line.partition("(")
    member = pkgutil.resolve_name(name)
    if not text:
        return
    released = released_arguments(text)
    parameters = {key: one for key, one in inspect.signature(member).parameters.items() if key != "self"}
    positional = [one.arg for one in released.args]
    assert list(parameters)[: len(positional)] == positional
    assert {one.arg for one in released.kwonlyargs} <= set(parameters)
    for key, default in defaults_by_name(released).items():
        assert repr(parameters[key].default) == default
    added = set(parameters) - {one.arg for one in [*released.args, *released.kwonlyargs]}
    assert all(parameters[key].default is not inspect.Parameter.empty or "*" in str(parameters[key]) for key in added)


def test_help_shows_the_parameters_of_a_quadratic_cost():
    assert list(inspect.signature(pf.Quadratic).parameters) == ["weight", "offset", "lower", "upper"]
