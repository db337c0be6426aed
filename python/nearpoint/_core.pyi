from typing import Any, TypeAlias, final

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
_Fields: TypeAlias = tuple[Any, ...]
_NnlsOptions: TypeAlias = tuple[str, int, int | None, str]

__version__: str

def set_num_threads(threads: int) -> None: ...
def get_num_threads() -> int: ...
def nnls(a: _Array, b: _Array, options: _NnlsOptions) -> _Fields: ...
def sphere(goal: str, a: object, b: _Array, radius: _Array, given: dict[str, Any]) -> _Fields: ...

@final
class Sparse:
    def __new__(
        cls, shape: tuple[int, int], structure: tuple[_Array, _Array], values: _Array
    ) -> Sparse: ...

@final
class Nnls:
    def __new__(cls, a: _Array) -> Nnls: ...
    def solve(self, b: _Array, options: _NnlsOptions) -> _Fields: ...
