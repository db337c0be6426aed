"""What `help`, `inspect` and `pickle` see of every public name."""

import copy
import importlib
import inspect
import io
import pickle
import pydoc
import re
import typing

import numpy as np
import pytest

import nearpoint as nr


def public(*modules):
    """Every public class and function of these modules, and the classes' methods, by name."""
    found = {}
    for module in map(importlib.import_module, modules):
        for name in set(module.__all__) - {"__version__"}:
            value = found[f"{module.__name__}.{name}"] = getattr(module, name)
            for key, member in inspect.getmembers(value) if inspect.isclass(value) else ():
                if key[0] != "_" and inspect.isfunction(getattr(member, "__func__", member)):
                    found[f"{module.__name__}.{name}.{key}"] = member
    return dict(sorted(found.items()))


PUBLIC = public("nearpoint", "nearpoint.compat", "nearpoint.plot", "nearpoint.xarray")
# Python's own classes give these their constructors.
INHERITED = nr.Status, nr.ConvergenceWarning, nr.InputWarning
# The first refuses any arguments, and the second warns of unknown options as SciPy asks.
TAKES_ANYTHING = "nearpoint.Ellipsoid", "nearpoint.compat.trust_region"


@pytest.mark.parametrize("name", PUBLIC)
def test_the_source_is_found(name):
    assert re.search(rf"(class|def) {name.split('.')[-1]}\b", inspect.getsource(PUBLIC[name]))


@pytest.mark.parametrize("name", [name for name in PUBLIC if PUBLIC[name] not in INHERITED])
def test_the_signature_is_short_and_names_the_options(name):
    text = str(inspect.signature(PUBLIC[name]))
    assert len(text) < 450 and not re.search(r"numpy\.|typing\.|nearpoint\._|Unpack| at 0x", text)
    assert "**" not in text or name in TAKES_ANYTHING
    shown = pydoc.render_doc(PUBLIC[name], renderer=pydoc.plaintext)
    assert all(parameter in shown for parameter in inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        *((f, (np.eye(2), [1, 2])) for f in (nr.nnls, nr.bvls, nr.nnls_gram, nr.trust_region)),
        (nr.NNLS(np.eye(2)).solve, ([1, 2],)),
        (nr.nearest_correlation, ([[1, 2], [2, 1]],)),
        (nr.least_squares, (np.eye(2), [1, 2], nr.Simplex())),
    ],
)
def test_the_defaults_that_are_shown_are_the_real_ones(function, arguments):
    bound = inspect.signature(function).bind(*arguments)
    bound.apply_defaults()
    # Copies are not recognised as the defaults, so they reach the core.
    options = pickle.loads(pickle.dumps(bound.kwargs))
    assert len(options) > 5
    np.testing.assert_array_equal(function(*bound.args, **options).x, function(*arguments).x)


def test_annotations_can_be_evaluated():
    for value in public("nearpoint", "nearpoint.compat").values():
        if inspect.isroutine(value):
            assert "return" in typing.get_type_hints(value)


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("nearpoint.")
        return super().find_class(module, name)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize(
    "value",
    [
        nr.Status.STALLED,
        nr.ConvergenceWarning("short"),
        nr.InputWarning("odd"),
        nr.Iteration(np.ones(1), 2.0, np.ones(1), 3, 4.0),
        nr.Box(0, 1) & nr.Simplex(),
        nr.GCV(),
        nr.nnls([[1]], [2]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pickles_name_only_the_package(value, protocol):
    opened = PublicUnpickler(io.BytesIO(pickle.dumps(value, protocol))).load()
    for clone in opened, copy.copy(value), copy.deepcopy(value):
        assert type(clone) is type(value) and repr(clone) == repr(value)


@pytest.mark.layers
@pytest.mark.parametrize("module", ["jax", "torch"])
def test_the_layers_have_short_signatures(module):
    pytest.importorskip(module)
    for function in public(f"nearpoint.{module}").values():
        assert len(str(inspect.signature(function))) < 450
        assert f"def {function.__name__}" in inspect.getsource(function)
