"""Random draws in IR: a xoshiro256++ stream for each lane, seeded afresh at each call.

The state lives on the kernel's stack, in rows of one vector each: four for the lanes' streams, one
for a spare normal draw, one for whether there is one, and one for a scalar stream, which feeds
NumPy's C samplers. What the active lanes draw never depends on the content of the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from seqmc.models._compiler.backends import counts, externals, vector_math
from seqmc.models._compiler.backends.ir import (
    DOUBLES,
    INTEGERS,
    LANES,
    MASK,
    Function,
    Value,
    by_lane,
    routine,
)
from seqmc.models._compiler.backends.variates import VARIATES
from seqmc.models._compiler.backends.xoshiro import advance, uniform, unit

_SPARE, _HAS_SPARE, _SCALAR = 4, 5, 6
_GOLDEN = 0x9E3779B97F4A7C15


def _mix(z: Value) -> Value:
    """Apply the output function of SplitMix64."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def seeded(seed: Value) -> Value:
    """Allocate the streams and seed them; return the address of their state."""
    function = seed.function
    state = function.allocate(INTEGERS, _SCALAR + 1)
    # Unmixed, seeds that differ by a small multiple of the increment would share their words.
    counters = _mix(seed + _GOLDEN).broadcast() + function.lane_numbers() * _GOLDEN
    for row in (0, 1, 2, 3, _SCALAR):
        state.at(row, INTEGERS).store(_mix(counters + row * LANES * _GOLDEN))
    state.at(_HAS_SPARE, INTEGERS).store(function.constant("i64", 0))
    return state


@routine
def _box_muller(state: Value, second: Value) -> Value:
    """Draw two normals; return one and store the other at ``second``.

    The angle is drawn within a quarter of the circle, which needs no reduction, and two further
    bits reflect it into the other three.
    """
    radius = (vector_math.normal_log(uniform(state)) * -2.0).intrinsic("sqrt")
    bits = advance(state, INTEGERS)
    sine, cosine = vector_math.small_sin_cos((unit(bits) - 0.5) * (math.pi / 2))
    cosine = (cosine.bits() ^ (bits << 63)).real()
    swap = (bits & 2).equals(0)
    second.store(radius * swap.choose(sine, cosine))
    return radius * swap.choose(cosine, sine)


def normal_pair(state: Value) -> tuple[Value, Value]:
    """Draw two independent standard normals."""
    second = state.function.allocate(DOUBLES)
    return _box_muller(state, second), second.load(DOUBLES)


@routine
def normal(state: Value) -> Value:
    """Draw one standard normal, keeping the other of its pair for the next call."""
    spare, flag = state.at(_SPARE, INTEGERS), state.at(_HAS_SPARE, INTEGERS)
    result = state.function.variable(spare.load(DOUBLES))
    has_spare = flag.load("i64")
    with state.function.when(has_spare.equals(0)):
        result.store(_box_muller(state, spare))
    flag.store(has_spare ^ 1)
    return result.load(DOUBLES)


@routine
def _standard_gamma(state: Value, active: Value, shape: Value) -> Value:
    """Draw by Marsaglia and Tsang's method, which accepts 95% of its proposals or more.

    A shape below 1 is raised by 1, and the draw then scaled by ``u ** (1 / shape)``.
    """
    function = state.function
    function.inline = False
    small = active & (shape < 1.0)
    d = small.choose(shape + 1.0, shape) - 1 / 3
    c = 1.0 / (d * 9.0).intrinsic("sqrt")
    result, waiting = function.variable(shape.lift(math.nan)), function.variable(active)
    with function.loop() as proceed_if:
        lanes = waiting.load(MASK)
        proceed_if(lanes.any())
        x = normal(state)
        root = x.muladd(c, 1.0)
        v = root * root * root
        bound = d.muladd((1.0 - v) + vector_math.normal_log(v), x * x * 0.5)
        accepted = lanes & (root > 0.0) & (vector_math.normal_log(uniform(state)) < bound)
        result.store(accepted.choose(d * v, result.load(DOUBLES)))
        waiting.store(lanes & ~accepted)
    with function.when(small.any()):
        scale = vector_math.exp(vector_math.normal_log(uniform(state)) / abs(shape))
        result.store(result.load(DOUBLES) * small.choose(scale, 1.0))
    return result.load(DOUBLES)


def _standard_t(state: Value, active: Value, df: Value) -> Value:
    shape = df * 0.5
    return normal(state) * (shape / _standard_gamma(state, active, shape)).intrinsic("sqrt")


def _negative_binomial(state: Value, active: Value, n: Value, p: Value) -> Value:
    return counts.poisson(state, active, _standard_gamma(state, active, n) * ((1.0 - p) / p))


def _bit_generator(state: Value) -> Value:
    """Build NumPy's ``bitgen_t`` over the scalar stream, and return its address."""
    caller = state.function
    outputs = {
        "uint64": lambda bits: bits,
        "uint32": lambda bits: (bits >> 32).cast("trunc", "i32"),
        "double": unit,
    }
    for name, convert in outputs.items():
        function = Function(caller.module, f"next_{name}", ["ptr"])
        function.finish(convert(advance(function.args[0], "i64")))
    methods = [Value(caller, "ptr", f"@next_{name}") for name in (*outputs, "uint64")]
    generator = caller.allocate("ptr", 5)
    for index, field in enumerate([state.at(_SCALAR, INTEGERS), *methods]):
        generator.at(index, "ptr").store(field)
    return generator


@routine
def _numpy_variate(state: Value, active: Value, *parameters: Value, name: str) -> Value:
    function, spec = state.function, VARIATES[name]
    generator = _bit_generator(state)

    def draw(*scalars: Value) -> Value:
        args = [
            scalar.cast("fptosi", "i64") if kind == "i" else scalar
            for scalar, kind in zip(scalars, spec.parameters, strict=True)
        ]
        args = [generator, *args]
        if spec.result == "i":
            count = function.external("i64", externals.sampler(spec.entry), *args)
            return count.cast("sitofp", "double")
        return function.external("double", externals.sampler(spec.entry), *args)

    return by_lane(active, parameters, draw)


#: The variates that are drawn for all lanes at once.
VECTOR_VARIATES: dict[str, Callable[..., Value]] = {
    "standard_gamma": _standard_gamma,
    "standard_t": _standard_t,
    "poisson": counts.poisson,
    "binomial": counts.binomial,
    "negative_binomial": _negative_binomial,
}


def variate(name: str, state: Value, active: Value, *parameters: Value) -> Value:
    """Draw in the active lanes, whose parameters must be valid. The others are NaN."""
    if name in VECTOR_VARIATES:
        return VECTOR_VARIATES[name](state, active, *parameters)
    return _numpy_variate(state, active, *parameters, name=name)


def hashed_uniform(seed: Value, index: Value) -> Value:
    """Return draw ``index`` of the SplitMix64 stream ``seed``, without making those before it."""
    return unit(_mix(seed + (index + 1) * _GOLDEN))
