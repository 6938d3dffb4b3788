"""Which calls of a trace a kernel must make itself."""

from collections.abc import Iterable, Sequence

from ...compiled.trace import TracedOp


def varying_storages(calls: Sequence[TracedOp], inputs: Iterable[int]) -> set[int]:
    """The others have the same values at each step, which the trace has already computed."""
    varying = set(inputs)
    accesses = [[{x.storage for x in views} for views in (c.reads, c.writes)] for c in calls]
    last_write = {x: index for index, (_, writes) in enumerate(accesses) for x in writes}
    while True:
        count = len(varying)
        for index, (reads, writes) in enumerate(accesses):
            if writes and not varying.isdisjoint(reads | writes):
                # The trace keeps only the last values of what changes in place.
                varying |= writes | {x for x in reads if last_write.get(x, -1) > index}
        if len(varying) == count:
            return varying


def literal_storages(calls: Sequence[TracedOp], outside: Iterable[int]) -> set[int]:
    """Those that depend on no tensor from outside, so that the calls alone fix their values."""
    made = {x.storage for call in calls for x in call.writes}
    return made - varying_storages(calls, outside)


def live_calls(
    calls: Sequence[TracedOp], varying: set[int], results: Iterable[int]
) -> list[TracedOp]:
    needed, live = varying.intersection(results), []
    for call in reversed(calls):
        if any(x.storage in needed for x in call.writes):
            live.append(call)
            needed |= varying.intersection(x.storage for x in call.reads)
    return live[::-1]
