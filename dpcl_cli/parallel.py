"""Work beside the main thread's, and in batches. Decoders and OpenCV release the interpreter's lock."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import count, groupby, islice, takewhile
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def prefetch(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int, ahead: int = 0
) -> Generator[Result, None, None]:
    """`map`, in order, with two results per worker waiting, or `ahead` of them. With no workers it runs in place."""
    if workers == 0:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > max(2 * workers, ahead):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def read_ahead(items: Iterator[Item], ahead: int) -> Generator[Item, None, None]:
    """The same items, made on another thread."""
    with closing(prefetch(lambda _: list(islice(items, 1)), count(), 1, ahead)) as turns:
        yield from (item for (item,) in takewhile(bool, turns))


@contextmanager
def in_background() -> Iterator[Callable[[Sequence[Callable[[], object]]], None]]:
    """Gives a function that starts tasks on another thread, once the last ones are done without error."""
    pending: list[Future[object]] = []

    def start(tasks: Sequence[Callable[[], object]]) -> None:
        for task in pending:
            task.result()
        pending[:] = map(pool.submit, tasks)

    with ThreadPoolExecutor(1) as pool:
        yield start
        start([])


def batches(
    items: Iterable[Item], kind: Callable[[Item], object], limit: Callable[[Item], int]
) -> Iterator[list[Item]]:
    """Neighbours of one kind, as many at a time as the `limit` of the first."""
    for _, alike in groupby(items, kind):
        for first in alike:
            yield [first, *islice(alike, limit(first) - 1)]  # noqa: B031 - the loop goes on after these
