"""A plan in the making, and its two written forms: the recipe, and the lines for the user."""

import json
from dataclasses import dataclass, replace

from dpcl_cli.recipes import DEFAULTS, Recipe, Values
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.auto.rules import Choice

MIN_SCALE, MAX_SCALE = "seg.crop.min_scale", "seg.crop.max_scale"
HEADER = (
    "# Planned by `dpcl run --recipe auto`. You can edit this file, and then repeat the command.\n"
    "# If you change how the segmenter trains, it runs for the steps given here, with no time limit."
)


@dataclass(frozen=True)
class Draft:
    base: Context
    given: Values
    """The user's own values, which win over every rule."""
    choices: tuple[Choice, ...] = ()

    def choosing(self, *choices: Choice) -> "Draft":
        """A choice replaces an earlier one on its topic."""
        return replace(self, choices=tuple({each.topic: each for each in (*self.choices, *choices)}.values()))

    @property
    def values(self) -> Values:
        ruled = {key: value for choice in self.choices for key, value in choice.values.items()}
        if "seg.contrast.warmup_epochs" in self.given:
            ruled.pop("seg.contrast.warmup_steps", None)
        for key, other, pick in ((MIN_SCALE, MAX_SCALE, min), (MAX_SCALE, MIN_SCALE, max)):
            if other in self.given:
                ruled[key] = pick((DEFAULTS | ruled)[key], self.given[other])
        return ruled | self.given

    @property
    def context(self) -> Context:
        return self.base.with_recipe(Recipe("draft", self.values))

    def explained(self) -> list[Choice]:
        """The choices that the user did not override, followed by the user's settings."""
        standing = [choice for choice in self.choices if next(iter(choice.values)) not in self.given]
        own = (Choice(key, str(value), "you set this", {key: value}) for key, value in self.given.items())
        return [*standing, *own]

    def as_lines(self) -> str:
        choices = self.explained()
        width = max(len(choice.topic) for choice in choices)
        return "\n".join(f"  {choice.topic:<{width}}  {choice.outcome}: {choice.reason}" for choice in choices)

    def as_yaml(self) -> str:
        reasons = {next(iter(choice.values)): choice.reason for choice in self.explained()}
        lines, written, values = [HEADER], set[tuple[str, ...]](), self.values
        for key in (key for key in DEFAULTS if key in values):
            *sections, name = key.split(".")
            for depth, section in enumerate(sections):
                if (path := tuple(sections[: depth + 1])) not in written:
                    written.add(path)
                    lines.append(f"{'  ' * depth}{section}:")
            comment = f"  # {reasons[key]}" if key in reasons else ""
            lines.append(f"{'  ' * len(sections)}{name}: {json.dumps(values[key], ensure_ascii=False)}{comment}")
        return "\n".join(lines) + "\n"
