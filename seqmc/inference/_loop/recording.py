"""Copy a step's particles to the history, with their ancestors at the step kept before."""

from __future__ import annotations

from seqmc.inference._base import frame as f
from seqmc.inference._loop.passes import Pass, block_pass
from seqmc.models._compiler.backends.ir import DOUBLES, INDICES, MASK


@block_pass
def record(code: Pass) -> None:
    """Extend the lineage by this step's ancestors, and fill the history if the step is kept."""
    function, lineage = code.function, code.address(f.LINEAGE)
    with code.groups() as i:
        parents = code.optional(f.ANCESTORS, 0, i, code.indices(i).cast("trunc", "i32"))
        lineage.at(i, "i32").store(parents)
        with function.when(code.number(f.LINEAGE).differs(0)):
            places = code.address(f.LINEAGE, 1).at(parents, "i32")
            gather = (places, function.constant("i32", 4), function.constant(MASK, 1), parents)
            earlier = function.external(INDICES, "llvm.masked.gather.v8i32.v8p0", *gather)
            lineage.at(i, "i32").store(earlier)

    with function.when(code.number(f.KEPT, 0).differs(0)):
        with function.count(code.zero, code.number(f.KEPT)) as row:
            offset = row * code.number(f.CURRENT)
            source, target = code.address(f.CURRENT).at(offset), code.address(f.KEPT).at(offset)
            with code.groups() as i:
                target.at(i).store(source.at(i).load(DOUBLES))
        log_total, updated = code.number(f.SHIFT, 0).real().broadcast(), code.address(f.UPDATED)
        log_weights, ancestors = code.address(f.KEPT_LINKS), code.address(f.KEPT_LINKS, 1)
        with code.groups() as i:
            log_weights.at(i).store(updated.at(i).load(DOUBLES) - log_total)
            ancestors.at(i, "i32").store(lineage.at(i, "i32").load(INDICES))
