"""The chart of a comparison."""

import io

import pandas as pd
from matplotlib.figure import Figure

_OURS, _OTHERS = "#2458b3", "#9aa3af"
_Z = 1.96


def draw_comparison(table: pd.DataFrame, k: int, title: str) -> bytes:
    """Draw a PNG with a bar for each method, in a panel each for three metrics and the training time."""
    panels = {
        "auc_uniform": ("AUC, uniform negatives", "{:.3f}"),
        "scaled_mrr": ("Scaled MRR", "{:.3f}"),
        f"ndcg@{k}": (f"NDCG@{k}, with 95% interval", "{:.4f}"),
        "seconds": ("Seconds of training", "{:.0f}"),
    }
    figure = Figure(figsize=(12, 1.3 + 0.3 * len(table)), layout="constrained")
    figure.suptitle(title, parse_math=False, x=0.01, ha="left")
    colours = [_OURS if name.startswith(("single", "all", "only-")) else _OTHERS for name in table.method]
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (column, (name, form)) in zip(all_axes, panels.items(), strict=True):
        errors = _Z * table[f"{column}_stderr"].fillna(0) if f"{column}_stderr" in table else None
        bars = axes.barh(range(len(table)), table[column].fillna(0), xerr=errors, color=colours)
        axes.bar_label(bars, ["" if pd.isna(value) else form.format(value) for value in table[column]], padding=3)
        axes.set_title(name, loc="left", fontsize=10)
        axes.margins(x=0.25, y=0.02)
        axes.spines[["top", "right"]].set_visible(False)
    all_axes[0].set_yticks(range(len(table)), table.method, parse_math=False)
    all_axes[0].invert_yaxis()
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()
