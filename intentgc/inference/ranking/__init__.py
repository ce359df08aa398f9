"""The rules that decide which retrieved items enter a list, and in what order."""

from intentgc.config.settings import Recommend
from intentgc.inference.ranking.cap import GroupCap
from intentgc.inference.ranking.step import RankingStep

# In the order in which they are applied.
STEPS: list[type[RankingStep]] = [GroupCap]


def ranking_steps(settings: Recommend) -> list[RankingStep]:
    """The re-ranking steps that the config asks for."""
    return [step for kind in STEPS if (step := kind.from_settings(settings))]
