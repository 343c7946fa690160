"""Puts an asset's tags and KPIs into the one form that SCADA protocols take."""

from collections.abc import Mapping
from math import isnan, nan

from agent.ne107 import HEALTH_BY_CODES
from agent.outputs.interface import Agent, AssetView
from agent.outputs.reconciled import reconciled_layout, reconciled_readings
from agent.payloads import segment
from connectors.readings import Descriptions, Frame, Layout, Reading
from pipeline.types import FAULT_NAMES, STATUS_NAMES, Floats, Results


def layout(assets: Mapping[str, AssetView]) -> Layout:
    """Assets go by their topic segments, which are fit for device ids and node ids."""
    return {
        segment(name): {tag: spec.unit for tag, spec in asset.spec.tags.items()}
        | asset.kpis.units
        | reconciled_layout(asset.kpis.solved)
        for name, asset in assets.items()
    }


def descriptions(assets: Mapping[str, AssetView]) -> Descriptions:
    specs = ((name, *pair) for name, asset in assets.items() for pair in asset.spec.tags.items())
    return {(segment(name), tag): spec.description for name, tag, spec in specs if spec.description}


def frame_of(agent: Agent, asset: str, results: Results, kpis: Floats, row: int = 0) -> Frame:
    view, out_of_service = agent.assets[asset], agent.alarms.out_of_service(asset)
    readings = {
        tag: Reading(
            value,
            raw,
            uncertainty,
            reconciled,
            STATUS_NAMES[status],
            FAULT_NAMES[fault],
            HEALTH_BY_CODES[status][fault]
            if spec.in_service and tag not in out_of_service
            else "function_check",
        )
        for (tag, spec), value, raw, uncertainty, reconciled, status, fault in zip(
            view.spec.tags.items(),
            results.value[row].tolist(),
            results.raw[row].tolist(),
            results.uncertainty[row].tolist(),
            results.reconciled[row].tolist(),
            results.status[row].tolist(),
            results.fault[row].tolist(),
            strict=True,
        )
    }
    for column, (name, inputs) in enumerate(view.kpis.inputs.items()):
        value = kpis.item(row, column)
        doubt = (
            nan if results.kpi_uncertainty is None else results.kpi_uncertainty.item(row, column)
        )
        readings[name] = Reading(
            value,
            nan,
            doubt,
            nan,
            _kpi_status(value, [readings[tag] for tag in inputs]),
            None,
            None,
        )
    readings |= reconciled_readings(view.kpis.solved, results, row, readings)
    return Frame(results.time.item(row), readings)


def _kpi_status(value: float, inputs: list[Reading]) -> str:
    """A KPI is as good as its worst input. A window can carry it over a bad one, under doubt."""
    if isnan(value):
        return "bad"
    worst = max((reading.status for reading in inputs), key=STATUS_NAMES.index, default="good")
    return "suspect" if worst == "bad" else worst
