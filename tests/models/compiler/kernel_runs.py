"""Running graphs as kernels, for the tests of the back ends."""

import numpy as np

from seqmc.models._compiler.backends.kernel import Kernel, compile_kernel, interpreted, padded
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Buffer

INPUT, OUTPUT, SHARED = Buffer(0), Buffer(1), Buffer(2, shared=True)
GATHERED = Buffer(0, index=3)
X, Y, Z = (graph.load(INPUT, row) for row in range(3))
BACK_ENDS = ["native", "numpy"]


def symbols(shape):
    return graph.elementwise(lambda _: graph.symbol(), np.zeros(shape))


def build(outputs, back_end="native"):
    stores = [(OUTPUT, row, value) for row, value in enumerate(outputs)]
    if back_end == "numpy":
        return Kernel(interpreted(stores))
    kernel = compile_kernel(stores)
    assert kernel.native, kernel.obstacles
    return kernel


def frame_of(*arrays):
    """Make a frame with a slot for each array; None is address 0."""
    return np.array([(0, 0) if a is None else (a.ctypes.data, a.shape[-1]) for a in arrays])


def execute(kernel, rows, inputs=(), *, n=None, shared=(), index=None, seed=1, padding=np.nan):
    inputs = np.atleast_2d(np.asarray(inputs, dtype=float))
    n = inputs.shape[1] if n is None else n
    source = np.full((len(inputs), padded(n)), padding)
    source[:, : inputs.shape[1]] = inputs
    result = np.full((rows, padded(n)), -777.0)
    shared = np.array(shared, dtype=float)
    if index is not None:
        index = np.append(index, [2**31 - 1] * (padded(n) - n)).astype(np.int32)
    kernel(frame_of(source, result, shared, index), 0, n, seed)
    return result[:, :n]


def run(outputs, inputs=(), back_end="native", **options):
    return execute(build(outputs, back_end), len(outputs), inputs, **options)
