"""A hash of an array's bits, which is as fast as reading them."""

from spiking.backend.cpu.compiler.arrays import Array
from spiking.backend.cpu.compiler.ir import code
from spiking.backend.cpu.compiler.translator import routine
from spiking.backend.cpu.compiler.values import Integer, Value, Vector, literal
from spiking.backend.cpu.library.memory import block_lanes, load_block
from spiking.backend.cpu.library.sizes import BLOCK_BYTES

_WORDS = BLOCK_BYTES // 4
#: The odd numbers nearest to 2³² and 2⁶⁴ over the golden ratio, whose bits have no pattern.
_GOLDEN_32, _GOLDEN_64 = 0x9E3779B9, 0x9E3779B97F4A7C15


@routine
def fingerprint(x: Array, size: int) -> int:
    """It is never 0."""
    state = _words(1)
    for i in range(0, size, block_lanes()):
        state = _mixed(state, load_block(x, i, size - i))
    return _folded(state) | 1


def _words(number: int) -> Value:
    return literal("i32", [number] * _WORDS)


def _mixed(state: Value, block: Vector) -> Value:
    """Each of these steps can be undone, so none can hide a change."""

    def compute(instruction: str, a: Value, b: Value) -> Value:
        return state.named(code().compute(f"{instruction} {a}, {b.name}"))

    bits = state.named(code().compute(f"bitcast {block} to {state.type}"))
    product = compute("mul", compute("xor", state, bits), _words(_GOLDEN_32))
    return compute("xor", product, compute("lshr", product, _words(15)))


def _folded(state: Value) -> Integer:
    """The sum of its pairs of words, each with its own odd factor."""
    factors = literal("i64", (pow(_GOLDEN_64, k + 1, 2**64) for k in range(_WORDS // 2)))
    pairs = code().compute(f"bitcast {state} to {factors.type}")
    terms = factors.named(code().compute(f"mul {factors}, {pairs}"))
    return Integer("i64", code().call("i64", f"llvm.vector.reduce.add.v{_WORDS // 2}i64", terms))
