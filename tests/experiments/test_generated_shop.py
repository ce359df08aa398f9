import numpy as np
import pandas as pd

from intentgc import generate_shop
from intentgc.experiments.generated_shop import _Shop


def test_the_extremes_are_a_giant_brand_a_bot_and_a_long_title(tmp_path):
    generate_shop(tmp_path, events=1_000_000, extremes=True)

    items, events = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("items", "events"))

    assert items.brand.value_counts().iloc[0] == 19_999
    assert events.user_id.value_counts().iloc[0] == 100_000
    assert items.title.map(lambda title: len(set(title.split()))).max() == 5000


def test_a_large_catalogue_gets_one_item_with_thousands_of_words():
    shop = _Shop(2_000_000, 100_000, np.random.default_rng(0))

    titles = shop.with_extreme_items(shop.items())["title"].to_pylist()

    assert sorted(len(title.split()) for title in titles)[-2:] == [4, 5000]
