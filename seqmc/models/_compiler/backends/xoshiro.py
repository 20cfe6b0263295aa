"""The xoshiro256++ generator in IR, for one stream or for a stream in each lane."""

from __future__ import annotations

from seqmc.models._compiler.backends.ir import INTEGERS, Value, bits_of, routine


def advance(state: Value, kind: str) -> Value:
    """Step the generator on four words, or four vectors of them, and return its output."""
    addresses = [state.at(word, kind) for word in range(4)]
    a, b, c, d = (address.load(kind) for address in addresses)
    total = a + d
    output = total.intrinsic("fshl", total, 23) + a
    c, d = c ^ a, d ^ b
    words = (a ^ d, b ^ c, c ^ (b << 17), d.intrinsic("fshl", d, 45))
    for address, word in zip(addresses, words, strict=True):
        address.store(word)
    return output


def unit(bits: Value) -> Value:
    """Map the high 52 bits to the midpoints of equal cells of (0, 1)."""
    return ((bits >> 12) | bits_of(1.0)).real() - (1 - 2.0**-53)


@routine
def uniform(state: Value) -> Value:
    """Draw on the open interval (0, 1)."""
    return unit(advance(state, INTEGERS))
