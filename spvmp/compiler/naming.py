"""The names of a model's parameters, and of the nodes that they come from."""

from spvmp.design.records import EffectBlock, GroupingFactor, PredictorDesign


def prefix_of(predictor: PredictorDesign) -> str:
    """What a name starts with to say which predictor it belongs to, unless that is the mean."""
    return "" if predictor.name == "mean" else f"{predictor.name}: "


def sd_names(predictor: PredictorDesign, factor: GroupingFactor, block: EffectBlock) -> list[str]:
    effects = [block.names[0].rpartition("[")[0]] if block.spline else block.names
    return [f"{prefix_of(predictor)}sd({effect} | {factor.name})" for effect in effects]


def variance_name(predictor: PredictorDesign, factor: GroupingFactor, block: EffectBlock) -> str:
    names = sd_names(predictor, factor, block)
    return (
        names[0]
        if len(names) == 1
        else f"{prefix_of(predictor)}cov({', '.join(block.names)} | {factor.name})"
    )
