"""Tell before Spark starts whether a config's data is so small that a job's time goes on warming up."""

from collections.abc import Iterator
from contextlib import suppress
from glob import iglob
from itertools import chain, islice
from pathlib import Path

from intentgc.config.sources import Source, Sources
from intentgc.storage.paths import StoragePath

_SMALL_BYTES, _MOST_FILES = 2**20, 1000


def has_small_sources(config: Sources) -> bool:
    """Whether the sources add up to less than a megabyte of local files. Any other source is not small."""
    sources = filter(None, [config.interactions, config.items, config.users, *config.links.values()])
    with suppress(OSError):
        sizes = list(islice(chain.from_iterable(map(_file_sizes, sources)), _MOST_FILES))
        return len(sizes) < _MOST_FILES and sum(sizes) < _SMALL_BYTES
    return False


def _file_sizes(source: Source) -> Iterator[int]:
    """Raises OSError for anything but local files that are there."""
    path = StoragePath(source.path) if source.path else None
    if path is None or not path.on_plain_disk or path.local_path is None:
        raise FileNotFoundError
    found = path.local_path
    matches = iter([found]) if found.exists() else map(Path, iglob(str(found)))  # noqa: PTH207
    for match in chain([next(matches, found)], matches):
        yield from (file.stat().st_size for file in (match.rglob("*") if match.is_dir() else [match]))
