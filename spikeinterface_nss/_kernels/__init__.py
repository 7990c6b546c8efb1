"""What kernels are written with. A kernel is a function that Numba compiles."""

from .compile import inlined, inner, kernel, lean_kernel, let_go, prompt_kernel, take_back
from .progress import compiling_s
from .simd import (
    LANES,
    Array,
    above,
    absolute,
    add_scaled,
    delay_by,
    dot,
    empty,
    fill,
    fill8,
    floor,
    fma,
    gather8,
    gram,
    item,
    largest,
    load,
    load8,
    lowest_bit,
    maximum,
    minimum,
    padded,
    prefetch,
    rescale,
    root,
    rotate4,
    rotate8,
    store,
    total,
    where_above,
    zeros,
)

__all__ = [
    "Array", "LANES", "above", "absolute", "add_scaled", "compiling_s", "delay_by",
    "dot", "empty", "fill", "fill8", "floor", "fma",
    "gather8", "gram", "inlined", "inner", "item", "kernel", "largest", "lean_kernel", "let_go", "load", "load8",
    "lowest_bit", "maximum", "minimum", "padded", "prefetch", "prompt_kernel", "rescale", "root", "rotate4",
    "rotate8", "store", "take_back", "total", "where_above", "zeros",
]  # fmt: skip
