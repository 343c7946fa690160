"""All that a config calls for, built before anything that runs is touched."""

from collections.abc import Mapping
from functools import partial

from agent.config import Config
from agent.replay.model import arrays_for, load_model
from agent.service.asset import LiveAsset
from agent.service.inputs import Plan
from agent.service.state import StateFiles
from connectors.mqtt.session import Login


class Setup:
    """Slow to build, so it is built on a thread. Raises `UserError`."""

    def __init__(self, config: Config, running: Mapping[str, LiveAsset], files: StateFiles) -> None:
        self.config = config
        self.login = Login(config.mqtt, f"tagwarden-{config.agent.name}")
        self.plan = Plan(config)
        self.assets: dict[str, LiveAsset] = {}
        models = load_model(config.agent.model) if config.agent.model else {}
        for name, wanted in config.assets.items():
            model = arrays_for(models, name, wanted.spec.tags)
            build = partial(LiveAsset, name, wanted.spec, wanted.kpis, model)
            if name not in running:
                asset = build()
                self.assets[name] = asset if files.restore(asset) else build()
            elif running[name].matches(wanted.spec, wanted.kpis, model):
                self.assets[name] = running[name]
            else:
                self.assets[name] = build()

    def take_over(self, running: Mapping[str, LiveAsset]) -> list[LiveAsset]:
        """Pass what changed assets have learned to their successors. Returns all new assets."""
        new = [asset for name, asset in self.assets.items() if asset is not running.get(name)]
        for asset in new:
            if asset.name in running:
                asset.restore(*running[asset.name].snapshot())
        return new
