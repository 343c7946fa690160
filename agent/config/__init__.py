"""The config file, composed of the settings that each part of the program declares."""

from agent.config.loader import load_config, review_config
from agent.config.tables import Asset, Config, Wiring

__all__ = ["Asset", "Config", "Wiring", "load_config", "review_config"]
