"""The types of polars, pyarrow, PyTorch and JAX that NumPy does not have."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import nearpoint as nr

NAN = np.nan


def read(x):
    """The numbers as the library reads them. A point with a missing entry comes back as NaN."""
    return nr.Box(-np.inf, np.inf).project(x, nan_policy="propagate")


NOT_NUMBERS = {
    "date": pl.Series([datetime.date(2020, 1, 1)]),
    "datetime": pl.Series([datetime.datetime(2020, 1, 1)]),
    "zoned": pl.Series([datetime.datetime(2020, 1, 1)]).dt.replace_time_zone("UTC"),
    "time": pl.Series([datetime.time(1)]),
    "duration": pl.Series([datetime.timedelta(1)]),
    "string": pl.Series(["1"]),
    "binary": pl.Series([b"1"]),
    "categorical": pl.Series(["1"], dtype=pl.Categorical),
    "enum": pl.Series(["1"], dtype=pl.Enum(["1"])),
    "null dates": pl.Series([None], dtype=pl.Date),
}
CONTAINERS = {
    "column": lambda column: column,
    "table": lambda column: pl.DataFrame({"bad": column, "good": [1.0]}),
    "struct": lambda column: pl.DataFrame({"bad": column, "good": [1]}).to_struct(),
    "list": lambda column: column.implode(),
    "array": lambda column: column.implode().list.to_array(1),
}
LIBRARIES = {"polars": lambda value: value, "pyarrow": lambda value: value.to_arrow()}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", NOT_NUMBERS)
def test_dates_and_text_are_refused(kind, container, library):
    value = LIBRARIES[library](CONTAINERS[container](NOT_NUMBERS[kind]))
    name = r"x\['bad'\]" if container in ("table", "struct") else "x"
    with pytest.raises(TypeError, match=f"{name} must hold real numbers"):
        read(value)


def test_a_duration_among_objects_is_refused():
    with pytest.raises(TypeError, match=r"x\[0\]"):
        read(np.array([np.timedelta64(1, "D"), 1.0], object))


POLARS_TYPES = [pl.Boolean, pl.UInt8, pl.Int64, pl.Int128, pl.Float32, pl.Float64, pl.Decimal(5, 1)]


@pytest.mark.parametrize("dtype", POLARS_TYPES, ids=str)
@pytest.mark.parametrize("last", [1, None])
def test_nulls_in_polars(dtype, last):
    column = pl.Series([1, 0, 0, last]).cast(dtype)
    rows = np.array([[1, 0], [0, 1] if last else [NAN, NAN]])
    assert_array_equal(read(column), [1, 0, 0, 1] if last else [NAN] * 4)
    assert_array_equal(read(pl.DataFrame({"a": column[:2], "b": column[2:]})), rows)
    assert_array_equal(read(pl.DataFrame({"a": [1.0, 0], "b": column[2:]})), rows)
    assert_array_equal(read(column.reshape((2, 2))), rows)
    assert_array_equal(read(column.reshape((2, 2)).arr.to_list()), rows)
    assert_array_equal(read(column.reshape((1, 2, 2))), [rows])


ARROW_TYPES = [pa.bool_(), pa.uint8(), pa.int64(), pa.float32(), pa.decimal128(9, 1)]


@pytest.mark.parametrize("dtype", [*ARROW_TYPES, pa.decimal256(50, 1)], ids=str)
@pytest.mark.parametrize("last", [1, None])
def test_nulls_in_pyarrow(dtype, last):
    column = pa.array([1, 0, 0, last], pa.int8()).cast(dtype)
    rows = np.array([[1, 0], [0, 1] if last else [NAN, NAN]])
    for vector in column, pa.chunked_array([column[:1], column[1:]]), column.dictionary_encode():
        assert_array_equal(read(vector), [1, 0, 0, 1] if last else [NAN] * 4)
    for table in pa.table, pa.record_batch:
        assert_array_equal(read(table([column[:2], column[2:]], ["a", "b"])), rows)
    assert_array_equal(read(pa.FixedSizeListArray.from_arrays(column, 2)), rows)
    assert_array_equal(read(pa.ListArray.from_arrays([0, 2, 4], column)[1:]), rows[1:])


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("dtype", [pl.List(pl.Int32), pl.Array(pl.Int32, 2)], ids=str)
def test_a_null_list_is_a_missing_item(library, dtype):
    value = LIBRARIES[library](pl.Series([[1, 2], None, [3, 4]], dtype=dtype))
    assert_array_equal(read(value), [[1, 2], [NAN, NAN], [3, 4]])
    with pytest.raises(ValueError, match=r"b\[1, 0\] is NaN"):
        nr.nnls(np.eye(2), value)


@pytest.mark.parametrize("library", LIBRARIES)
def test_other_columns(library):
    convert = LIBRARIES[library]
    assert_array_equal(read(convert(pl.Series([None, None]))), [NAN, NAN])
    decimals = [Decimal(k).scaleb(-25) * 7**25 for k in range(1, 99)]
    assert read(convert(pl.Series(decimals))).tolist() == list(map(float, decimals))
    with pytest.raises(ValueError, match="lengths 1 and 3"):
        read(convert(pl.Series([[1], [1, 2, 3]])))
    with pytest.raises(TypeError, match="nested column"):
        read(convert(pl.DataFrame({"a": [[1, 2]]})))


def test_integers_of_128_bits():
    assert read(pl.Series([2**100], dtype=pl.Int128)) == 2.0**100


@pytest.mark.parametrize(
    "index", [pl.Series([1, 0]), pl.Series([1, 0], dtype=pl.Int128), pa.array([1, 0])]
)
def test_integer_columns_serve_as_an_index(index):
    assert nr.nnls([[[1]], [[2]]], [[2], [2]], index=index).x.tolist() == [[1], [2]]


@pytest.mark.skipif(pd.__version__ < "2.2", reason="earlier versions convert them to objects")
def test_nullable_integers_of_pandas_serve_as_an_index():
    index = pd.Series([1, 0], dtype="Int64")
    assert nr.nnls([[[1]], [[2]]], [[2], [2]], index=index).x.tolist() == [[1], [2]]


def test_pandas_refuses_the_same():
    for column in pd.date_range("2020", periods=1), pd.to_timedelta([1]), pd.Categorical(["1"]):
        with pytest.raises(TypeError, match="x must hold real numbers"):
            read(pd.DataFrame({"bad": column, "good": [1.0]}))


@pytest.mark.layers
@pytest.mark.parametrize("name", ["bfloat16", "float16", "float8_e4m3fn", "float8_e5m2"])
def test_short_floats(name):
    torch, jnp = pytest.importorskip("torch"), pytest.importorskip("jax.numpy")
    values = [0.5, -3, 1.25]
    array = jnp.array(values, getattr(jnp, name))
    plain = np.asarray(array)
    tensor = torch.tensor(values).to(getattr(torch, name))
    for x in array, plain, list(plain), np.ma.array(plain), tensor, list(tensor):
        assert read(x).tolist() == values
    assert nr.nnls(jnp.eye(3, dtype=array.dtype), array, ridge=array[0]).ridge == 0.5


PLAIN_CALLS = [
    lambda x: nr.nnls(np.eye(2), x).x,
    lambda x: nr.nnls(np.eye(2), [x, x]).x,
    lambda x: nr.nnls(np.eye(2), [1, 1], ridge=x[0]).x,
    lambda x: nr.Simplex().project(x),
    lambda x: nr.Ball(x, 1).project([0, 0]),
    lambda x: nr.trust_region(np.eye(2), x).x,
]


@pytest.mark.layers
@pytest.mark.parametrize("call", PLAIN_CALLS)
def test_tensors_with_gradients_point_to_the_layers(call):
    torch = pytest.importorskip("torch")
    x = torch.ones(2, requires_grad=True)
    for attempt in call, torch.func.grad(call), lambda x: torch.vmap(call)(x.detach()[None]):
        with pytest.raises(TypeError, match=r"nearpoint\.torch"):
            attempt(x)
    with torch.no_grad():
        assert_array_equal(call(x), call(np.ones(2)))


@pytest.mark.layers
@pytest.mark.parametrize("call", PLAIN_CALLS)
def test_tracers_point_to_the_layers(call):
    jax = pytest.importorskip("jax")
    for attempt in jax.jit(call), jax.grad(call), lambda x: jax.vmap(call)(x[None]):
        with pytest.raises(TypeError, match=r"nearpoint\.jax"):
            attempt(jax.numpy.ones(2))


@pytest.mark.parametrize("convert", [lambda s: s, lambda s: s.to_arrow()], ids=["polars", "arrow"])
def test_the_fields_of_a_struct_are_labels(convert):
    A = pd.DataFrame(np.eye(2), index=["p", "q"])
    b = convert(pl.DataFrame({"q": [2.0], "p": [1.0]}).to_struct())
    assert_array_equal(nr.nnls(A, b).x, [[1, 2]])


def test_a_lazy_frame_is_refused_with_advice():
    with pytest.raises(TypeError, match="collect"):
        read(pl.LazyFrame({"p": [1.0]}))
