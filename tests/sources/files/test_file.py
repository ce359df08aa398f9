import gzip

import pytest

from intentgc.config.sources import Limits
from intentgc.sources.files.file import File
from tests.sources.packing import zstd


class Remote(File):
    """A file that the driver reaches only through Spark."""

    on_disk = None


@pytest.mark.parametrize(("name", "pack"), [("a [1].csv", bytes), ("a.csv.gz", gzip.compress), ("a.csv.zst", zstd)])
def test_spark_gives_the_same_bytes_as_the_disk(spark, write, name, pack):
    content = pack(b"".join(b"%d,caf\xe9\n" % number for number in range(1000)))
    local, remote = (kind(spark, f"file:{write(name, content)}", len(content)) for kind in (File, Remote))

    assert remote.head(3000, Limits()) == local.head(3000, Limits())
    assert remote.read(5, 20) == content[5:25]
