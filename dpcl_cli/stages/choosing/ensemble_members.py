"""The segmenters that `--seg v1+v2` averages. A single one is an ensemble of one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dpcl_cli.data.classes import Palette
from dpcl_cli.data.files.bands import Bands
from dpcl_cli.data.files.depth import Depth
from dpcl_cli.engine.inference.ensemble import Ensemble, Member
from dpcl_cli.errors import DpclError
from dpcl_cli.recipes import Values, values_of
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import Inputs
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.model_scale import trained_scale
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel

COMMON_KEYS = ("evaluate.", "runtime.", "tta.mode", "tta.steps")  # a command can have only one value for each


@dataclass(frozen=True)
class TrainedEnsemble:
    """The first member gives the classes their order and colours."""

    members: Sequence[TrainedModel]

    @property
    def name(self) -> str:
        return "+".join(member.segmenter.name for member in self.members)

    @property
    def context(self) -> Context:
        """For the COMMON_KEYS. Other settings are each member's own."""
        return self.members[0].context

    @property
    def classes(self) -> list[str]:
        return self.members[0].classes

    @property
    def palette(self) -> Palette:
        return self.members[0].palette

    @property
    def depth(self) -> Depth:
        return self.members[0].depth

    @property
    def bands(self) -> Bands:
        return self.members[0].bands

    @property
    def inputs(self) -> Inputs:
        """Among several members, "ssdp:v2" is the projector of the segmenter v2."""
        if len(self.members) == 1:
            return self.members[0].inputs
        return {f"{stage}:{m.segmenter.name}": version for m in self.members for stage, version in m.inputs.items()}

    def differences(self, *prefixes: str, without: tuple[str, ...] = ()) -> Values:
        """As a `Context` has them. One on which the members disagree is named as in "v2:predict.flip"."""
        by_name = {m.segmenter.name: m.context.differences(*prefixes, without=without) for m in self.members}
        return {
            key if all((key, value) in other.items() for other in by_name.values()) else f"{name}:{key}": value
            for name, own in by_name.items()
            for key, value in own.items()
        }

    def load(self) -> Ensemble:
        members = [Member(m.predictor(), m.context.settings.tta, self._order(m)) for m in self.members]
        first = self.members[0]
        is_by_height = first.context.settings.predict.height and "predict.height" not in first.context.overrides
        return Ensemble(members, trained_scale(first.segmenter) if is_by_height else None)

    def _order(self, member: TrainedModel) -> list[int] | None:
        own, wanted = _class_keys(member), _class_keys(self.members[0])
        return None if own == wanted else [own.index(name) for name in wanted]


def member_names(text: str) -> list[str]:
    """The names between plus signs. A plus in the path of an existing run belongs to that path."""
    pieces, names = text.split("+"), []
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if _is_of_another_run("+".join(pieces[:n]))), 1)
        names.append("+".join(pieces[:count]).strip())
        del pieces[:count]
    if not all(names):
        raise DpclError(f"A version is missing in '{text}'. Name one, as in v1, or several to average, as in v1+v2.")
    return names


def _is_of_another_run(name: str) -> bool:
    other, _, version = name.strip().rpartition(":")
    return bool(other) and "+" not in version and Run.at(Path(other)).exists


def averaged(models: Sequence[TrainedModel]) -> TrainedEnsemble:
    """Oldest first, so that the order in which they were named changes nothing."""
    members = sorted(models, key=lambda model: model.segmenter.number)
    first, names = members[0], [member.segmenter.name for member in members]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DpclError(f"seg/{twice[0]} is given twice. Name each version of an average once.")
    for other in members[1:]:
        _check_alike(first, other)
    common = {key: value for key, value in values_of(first.context.settings).items() if key.startswith(COMMON_KEYS)}
    is_full = any(member.context.settings.protocol == "full" for member in members)  # `paper` would cost it its flip
    common["evaluate.protocol"] = "full" if is_full else "paper"
    return TrainedEnsemble([replace(member, context=member.context.with_overrides(common)) for member in members])


def _check_alike(first: TrainedModel, other: TrainedModel) -> None:
    refusal = f"{first.segmenter} and {other.segmenter} cannot be averaged"
    if unshared := sorted({*_class_keys(first)} ^ {*_class_keys(other)}):
        raise DpclError(
            f"{refusal}: only one of them knows {', '.join(unshared)}. Choose models with the same classes."
        )
    if first.depth != other.depth:
        raise DpclError(
            f"{refusal}: they read 16-bit and floating-point images differently ({first.depth} and {other.depth}). "
            "Choose models that were trained on the same kind of images."
        )
    if (first.bands or (1, 2, 3)) != (other.bands or (1, 2, 3)):
        raise DpclError(f"{refusal}: they read different bands. Choose models that were trained on the same bands.")
    if bool(first.context.settings.predict.scale) != bool(other.context.settings.predict.scale):
        raise DpclError(f"{refusal}: only one of them takes tiles. Add --tiles, so that both do.")


def _class_keys(model: TrainedModel) -> list[str]:
    return [name.casefold() for name in model.classes]
