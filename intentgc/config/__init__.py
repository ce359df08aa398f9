"""The config: its models, its recipes, and reading it from YAML."""

from intentgc.config.kinds import KINDS, AttributeKind, Kind
from intentgc.config.loading import ConfigLike, load_config
from intentgc.config.root import SIDES, Config, relation_name
from intentgc.config.sources import Side

__all__ = ["KINDS", "SIDES", "AttributeKind", "Config", "ConfigLike", "Kind", "Side", "load_config", "relation_name"]
