"""Running one function in several threads, each of which takes work until none is left."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchsde-conformal")


if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def together(work: Callable[[], None], threads: int) -> None:
    """`work` must keep alive the memory that it uses, since Ctrl-C can end the wait for it."""
    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    work()
    if started := [helper for helper in helpers if not helper.cancel()]:
        for helper in wait(started).done:
            helper.result()
