"""All that a config calls for, built before anything that runs is touched."""

import hashlib
from collections.abc import Mapping

from agent import compiling
from agent.config import Config
from agent.replay.model import arrays_for, load_model
from agent.service.asset import LiveAsset, Recipe
from agent.service.inputs import Plan
from agent.service.state import StateFiles
from connectors.mqtt.session import Login
from pipeline.types import Arrays


class Setup:
    """Slow to build, so it is built on a thread. Raises `UserError`."""

    def __init__(self, config: Config, running: Mapping[str, LiveAsset], files: StateFiles) -> None:
        self.config = config
        self.login = Login(config.mqtt, f"tagwarden-{config.agent.name}")
        self.plan = Plan(config)
        self.assets: dict[str, LiveAsset] = {}
        self.heirs: list[tuple[LiveAsset, LiveAsset]] = []  # changed assets: the new and the old
        models = load_model(config.agent.model) if config.agent.model else {}
        fingerprints = {id(each.arrays): _fingerprint(each.arrays) for each in models.values()}
        for name, wanted in config.assets.items():
            spec, old = wanted.spec, running.get(name)
            model = arrays_for(models, name, spec.tags)
            recipe = Recipe(spec, tuple(spec.tags), wanted.kpis, fingerprints.get(id(model)))
            if old is None or old.failure:
                asset = LiveAsset(name, recipe, model)
                self.assets[name] = (
                    asset if files.restore(asset) else LiveAsset(name, recipe, model)
                )
            elif old.recipe == recipe:
                self.assets[name] = old
            else:
                self.assets[name] = LiveAsset(name, recipe, model)
                self.heirs.append((self.assets[name], old))
        self.new = [asset for name, asset in self.assets.items() if asset is not running.get(name)]
        _load_kernels(self.new)


def _load_kernels(assets: list[LiveAsset]) -> None:
    """A compile in mid-run would stall polling, so an asset that needs one is left to wait."""
    compiling.load_screen()
    if missing := compiling.load_cached(compiling.groups_for(asset.spec for asset in assets)):
        for asset in assets:
            asset.compiled = not missing & compiling.groups_for([asset.spec])


def _fingerprint(model: Arrays) -> str:
    digest = hashlib.sha256()
    for name in sorted(model):
        digest.update(model[name].tobytes())
    return digest.hexdigest()[:16]
