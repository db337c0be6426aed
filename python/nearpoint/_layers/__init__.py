"""The solvers as differentiable layers, for `nearpoint.torch` and `nearpoint.jax`.

A layer maps arrays θ to a solver's answer x(θ). Its backward pass takes the gradient g = ∂ℓ/∂x of a
scalar loss ℓ, and returns the vector-Jacobian products ∂ℓ/∂θ = (∂x/∂θ)ᵀg, which the Rust core
computes from θ and x. The forward pass returns the *state*: all that the derivative needs of the
result. For most solvers that is x itself.

As in NumPy's generalised ufuncs, the shape of an argument is a batch shape followed by the *core
shape* of one item. The batch shapes broadcast.

`solvers` has a table with a row for each solver, and no other module here names one but "project".
`layer` runs a row on NumPy arrays, and `items` keeps an invalid item from spoiling the others.
`notices` warns of input that is easily misread. The remaining modules connect those to the two
frameworks.
"""

from .layer import Layer

__all__ = ["Layer"]
