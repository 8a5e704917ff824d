"""All that touches Numba or LLVM. No other package imports either.

`compiling` has the decorator `kernel` and its cache, `lanes` a vector type for small-matrix
algebra, and `transposing` moves rows of a table into and out of that type. All three lean on
parts of Numba that may change in any release, so pyproject.toml bounds its version.
docs/reference/extending.md says how to widen the range.
"""
