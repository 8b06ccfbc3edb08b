"""The reference manual is built from the docstrings, so each must be complete."""

import doctest
import inspect
import re

import pytest

import torchpwp as pwp
from torchpwp import interop

PUBLIC = {name: getattr(module, name) for module in (pwp, interop) for name in module.__all__}
# The solver and PyTorch call these, and users do not.
HOOKS = {
    "as_linear_map",
    "check_data_shape",
    "extra_repr",
    "for_batch",
    "for_entry",
    "gram_bound",
    "gram_is_diagonal",
    "image_shape_for",
    "likelihood_of",
    "matrix_key",
    "quick_inverse",
    "regularizer_for",
}


def definitions(owner, name):
    """Only ours, so that no method passes on a docstring that it inherits from PyTorch."""
    ours = [base for base in owner.__mro__ if base.__module__.startswith("torchpwp")]
    return [vars(base)[name] for base in ours if name in vars(base)]


METHODS = {
    f"{title}.{name}": found
    for title, owner in PUBLIC.items()
    if inspect.isclass(owner)
    for name in dir(owner)
    if name[0] != "_" and name not in HOOKS
    if (found := definitions(owner, name)) and inspect.isfunction(found[0])
}


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    named = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {name for name in named if name[0] != "_"} - {"self"}


def described(docstring):
    text = inspect.cleandoc(docstring) + "\n"
    sections = re.findall(r"^(?:Args|Keyword Args|Attributes):\n((?: {4}.*\n)+)", text, re.M)
    return set(re.findall(r"^ {4}(\w+)(?: \(.*\))?:\s+\S", "".join(sections), re.M))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_described(name):
    assert not arguments(PUBLIC[name]) - described(PUBLIC[name].__doc__)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_name_has_an_example(name):
    examples = doctest.DocTestParser().get_examples(PUBLIC[name].__doc__)
    running = [example for example in examples if not example.options.get(doctest.SKIP)]
    assert examples if name in interop.__all__ else running


@pytest.mark.parametrize("name", METHODS)
def test_each_argument_of_a_method_is_described(name):
    docstring = next((method.__doc__ for method in METHODS[name] if method.__doc__), None)
    assert docstring
    missing = arguments(METHODS[name][0])
    if len(missing) == 1:  # The summary may describe a lone argument.
        missing -= set(re.findall(r"`(\w+)`", docstring))
    assert not missing - described(docstring)
