from zipfile import ZipFile

import pyspark

from intentgc.spark.worker_daemon import without_own_archives


def test_a_local_worker_runs_the_installed_pyspark_with_its_libraries_frozen(spark):
    def look(_):
        import gc

        import pyspark

        return pyspark.__file__, gc.get_freeze_count()

    [(source, frozen)] = spark.sparkContext.parallelize([0], 1).map(look).collect()

    assert source == pyspark.__file__
    assert frozen > 10_000


def test_only_the_installed_pysparks_archives_are_dropped(tmp_path):
    installed = tmp_path / "site-packages"
    own, other = installed / "pyspark/python/lib/pyspark.zip", tmp_path / "spark/python/lib/pyspark.zip"
    for file in (own, other):
        file.parent.mkdir(parents=True)
        with ZipFile(file, "w") as archive:
            archive.writestr("pyspark/__init__.py", "")
    (installed / "pyspark/__init__.py").touch()

    assert without_own_archives([str(own), str(installed)]) == [str(installed)]
    assert without_own_archives([str(other), str(installed)]) == [str(other), str(installed)]
    assert without_own_archives([str(own)]) == [str(own)]
