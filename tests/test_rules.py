"""The rules that every batched function follows."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nearpoint as nr
from calls import CALLS, assert_same, fields

pytestmark = [pytest.mark.simd, pytest.mark.parametrize("call", CALLS, ids=lambda call: call.name)]


def misaligned(array):
    copy = np.zeros(array.nbytes + 1, np.uint8)[1:].view(float).reshape(array.shape)
    copy[...] = array
    return copy


def record_field(array):
    records = np.zeros(array.shape, [("value", "f8"), ("flag", "u1")])
    records["value"] = array
    return records["value"]


def read_only(array):
    return np.broadcast_to(array, array.shape)


def as_matrix(array):
    with warnings.catch_warnings(action="ignore"):
        return np.matrix(array) if array.ndim == 2 else array


def as_pandas(array, dtype=None):
    kind = {1: pd.Series, 2: pd.DataFrame}.get(array.ndim)
    return kind(array, dtype=dtype) if kind else array


FORMS = {
    "list": np.ndarray.tolist,
    "int64": lambda a: a.astype(np.int64),
    "int16": lambda a: a.astype(np.int16),
    "float32": lambda a: a.astype(np.float32),
    "float16": lambda a: a.astype(np.float16),
    "longdouble": lambda a: a.astype(np.longdouble),
    "object": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">f8"),
    "fortran": lambda a: a.copy(order="F"),
    "strided": lambda a: np.stack([a, a], axis=-1)[..., 0],
    "reversed": lambda a: np.flip(np.flip(a).copy()),
    "read-only": read_only,
    "misaligned": misaligned,
    "record field": record_field,
    "unmasked": np.ma.masked_invalid,
    "matrix": as_matrix,
    "pandas": as_pandas,
    "nullable pandas": lambda a: as_pandas(a, "Float64"),
}


@pytest.mark.parametrize("form", FORMS)
def test_input_as_people_have_it(call, form):
    clean = call.arguments()
    passed = {name: FORMS[form](value.copy()) for name, value in clean.items()}
    assert_same(call(clean), call(passed))
    for name, value in passed.items():
        assert_array_equal(np.asarray(value, float), clean[name])


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok", "bsr"])
def test_sparse_input_with_duplicate_entries(call, layout):
    def sparse(array):
        if array.ndim != 2:
            return array
        rows, columns = (np.tile(index[::-1], 2) for index in np.nonzero(array))
        halves = scipy.sparse.coo_array((array[rows, columns] / 2, (rows, columns)), array.shape)
        return halves.asformat(layout)

    clean = call.arguments()
    passed = {name: sparse(value) for name, value in clean.items()}
    assert_allclose(fields(call(passed))["x"], fields(call(clean))["x"], atol=1e-9)


def test_results_are_the_same_on_any_number_of_threads(call):
    arguments, results = call.arguments(3001), []
    for threads in (1, 2, 5):
        nr.set_num_threads(threads)
        results.append(call(arguments))
    assert_same(results[0], results[1])
    assert_same(results[0], results[2])


def test_calls_from_many_python_threads(call):
    arguments = call.arguments(1001)
    expected = call(arguments)
    with ThreadPoolExecutor(4) as executor:
        for result in executor.map(call, [arguments] * 8):
            assert_same(expected, result)


def test_an_empty_batch_gives_empty_results(call):
    full = fields(call(call.arguments()))
    for name, value in fields(call(call.arguments(0))).items():
        assert value.shape == (0, *full[name].shape[1:]) and value.dtype == full[name].dtype


@pytest.mark.parametrize("s", [1e-100, 1e100])
def test_there_are_no_units(call, s):
    plain = call.arguments()
    scaled = {name: value * s ** call.scaling.get(name, 0) for name, value in plain.items()}
    assert_allclose(
        fields(call(scaled))["x"] / s**call.answer_scaling, fields(call(plain))["x"], atol=1e-9
    )


def test_results_carry_evidence_and_are_immutable(call):
    result = call(call.arguments())
    if not isinstance(result, nr.Result):
        assert result.dtype == float
        return
    assert result.converged.all() and (result.status == nr.Status.CONVERGED).all()
    assert result.iterations.shape == result.optimality.shape == (11,)
    assert "11 CONVERGED" in repr(result)
    for copy in result, pickle.loads(pickle.dumps(result)):
        assert_same(result, copy)
        with pytest.raises(AttributeError):
            copy.x = None
    for copy in pickle.loads(pickle.dumps(result)), result:
        copy.x[...] = 0
        assert not copy.x.any()


def test_stopping_short_warns_once_at_the_caller(call):
    if not call.iterative:
        with pytest.raises(TypeError, match="max_iter"):
            call(call.arguments(), max_iter=0)
        return
    with pytest.warns(nr.ConvergenceWarning) as caught:
        result = call(call.arguments(), max_iter=0)
    assert len(caught) == 1 and caught[0].filename.endswith("calls.py")
    assert (result.status == nr.Status.MAX_ITER).any() and np.isfinite(result.x).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, np.ma.masked], ids=str)
def test_the_first_bad_item_is_named(call, bad):
    arguments = call.arguments(3001)
    values = arguments[call.batched] = np.ma.array(arguments[call.batched])
    values[[1700, 2900]] = bad
    with pytest.raises(ValueError, match=rf"{call.batched}\[1700"):
        call(arguments)


@pytest.mark.parametrize("bad", [np.nan, np.ma.masked], ids=str)
def test_propagate_skips_only_the_bad_items(call, bad):
    arguments = call.arguments()
    clean = fields(call(arguments))
    values = arguments[call.batched] = np.ma.array(arguments[call.batched])
    values[(3, *[0] * (values.ndim - 1))] = bad
    result = fields(call(arguments, nan_policy="propagate"))
    assert np.isnan(result["x"][3]).all()
    assert "status" not in result or result["status"][3] == nr.Status.SKIPPED
    for name, value in result.items():
        assert_array_equal(np.delete(value, 3, axis=0), np.delete(clean[name], 3, axis=0))


def test_infinity_is_never_skipped(call):
    arguments = call.arguments()
    arguments[call.batched][2] = np.inf
    with pytest.raises(ValueError, match="infinity"):
        call(arguments, nan_policy="propagate")


@pytest.mark.parametrize("spoil", [lambda a: a * 1j, lambda a: a.astype(str), lambda a: None])
def test_what_is_not_real_is_a_type_error(call, spoil):
    clean = call.arguments()
    for name, value in clean.items():
        if (
            name in ("weights", "entry_weights", "total", "x0", "smoothing")
            and spoil(value) is None
        ):
            continue
        with pytest.raises(TypeError, match=None if name == "size" else name):
            call({**clean, name: spoil(value)})


def test_a_request_too_large_is_a_memory_error(call):
    arguments = call.arguments(1)
    item = arguments[call.batched]
    arguments[call.batched] = np.broadcast_to(item, (10**14, *item.shape[1:]))
    with pytest.raises(MemoryError):
        call(arguments)


def test_a_progress_bar_counts_the_items(call, capsys):
    arguments = call.arguments(500)
    assert_same(call(arguments), call(arguments, progress=True))
    assert "500/500" in capsys.readouterr().err


@settings(max_examples=8)
@given(
    seed=st.integers(0, 999),
    count=st.integers(1, 20),
    power=st.integers(-250, 250),
    form=st.sampled_from(list(FORMS)),
    ties=st.booleans(),
)
def test_any_batch_in_any_form_and_units(call, seed, count, power, form, ties):
    plain, s = call.arguments(count, seed), 2.0 ** (power // 2 * 2)
    if ties:
        plain[call.batched] = plain[call.batched][:1].repeat(count, axis=0)
    expected = call(plain)
    assert_same(expected, call({name: FORMS[form](value.copy()) for name, value in plain.items()}))
    scaled = call({name: value * s ** call.scaling.get(name, 0) for name, value in plain.items()})
    assert_allclose(fields(scaled)["x"] / s**call.answer_scaling, fields(expected)["x"], atol=1e-7)
