"""Recipes, and the way from their values to validated settings.

Values travel as flat dictionaries with dotted keys, such as {"seg.crop.size": 512}, so layering is a merge.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dpcl_cli.config import Section, Settings, Training
from dpcl_cli.errors import DpclError, nearest, suggest
from dpcl_cli.textfiles import parse_yaml, read_yaml

MAX_RECIPE_CHAIN = 16
AUTO = "auto"
# A user's own NAME.yaml was found by these names before they were taken, and so still is.
LATER_BUILTINS = ("cells", "gtav-dinov2-adapters", "streets-best", "tinyvit", "vessels")

_PACKAGE = Path(__file__).parent
BUILTIN_FOLDER = next(path for path in (_PACKAGE / "builtin_recipes", _PACKAGE.parent / "recipes") if path.is_dir())
BUILTIN_FILES = {file.stem: file for file in BUILTIN_FOLDER.glob("*/*.yaml")}

Values = dict[str, Any]


def flatten(nested: dict[str, Any], prefix: str = "") -> Values:
    flat = {}
    for key, value in nested.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return flat


def values_of(settings: Settings) -> Values:
    return flatten(settings.model_dump(mode="json"))


DEFAULTS = values_of(Settings())


@dataclass(frozen=True)
class Recipe:
    name: str
    values: Values
    builtins: list[str] = field(default_factory=list)
    """The built-in recipes that it is or extends, nearest first."""
    is_fallback: bool = False
    """Picked by the source and the backbone, since the user named none."""

    @property
    def is_plan(self) -> bool:
        return AUTO in self.builtins

    def as_record(self) -> dict[str, Any]:
        """As run.json and stage.json store it."""
        return {"name": self.name, "values": self.values, "builtins": self.builtins, "automatic": self.is_fallback}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Recipe":
        return cls(record["name"], record["values"], record.get("builtins", []), record.get("automatic", False))


def builtin_recipes() -> list[str]:
    return sorted([AUTO, *BUILTIN_FILES])


def own_file(name: str, folder: Path = Path()) -> Path | None:
    file = folder / Path(name).expanduser()
    return next((each for each in (file, Path(f"{file}.yaml")) if each.is_file()), None)


def load_recipe(name: str, folder: Path = Path(), extended_by: tuple[Path, ...] = ()) -> Recipe:
    """A built-in recipe, or a file in `folder`, merged over those that it extends."""
    file, builtin = own_file(name, folder), name in BUILTIN_FILES
    if name in LATER_BUILTINS and file and file.resolve() not in (*extended_by, BUILTIN_FILES[name].resolve()):
        builtin = False
    if builtin:
        file = BUILTIN_FILES[name]
    elif file is None and name == AUTO:
        raise DpclError("`auto` is planned for a run, so no recipe can extend it. Edit or extend the run's auto.yaml.")
    if file is None:
        raise DpclError(f"There is no recipe or file '{name}'. {suggest(name, builtin_recipes())}")
    chain = (*extended_by, file.resolve())
    if chain[-1] in extended_by:
        names = " → ".join(link.name for link in chain)
        raise DpclError(f"These recipes extend one another in a cycle: {names}. Remove one `extends`.")
    if len(chain) > MAX_RECIPE_CHAIN:
        raise DpclError(f"{chain[0]} extends a chain of more than {MAX_RECIPE_CHAIN} recipes. Merge some of them.")

    values = flatten(read_yaml(file))
    parent = Recipe("", {})
    if (parent_name := values.pop("extends", None)) is not None:
        parent = load_recipe(str(parent_name).strip(), file.parent, chain)
    values = checked_keys(values, str(name if builtin else file))
    if isinstance(weights := values.get("seg.weights"), str) and (file.parent / weights).is_file():
        values["seg.weights"] = str((file.parent / weights).resolve())
    if builtin:
        return Recipe(name, parent.values | values, [name, *parent.builtins])
    return Recipe(file.name, parent.values | values, parent.builtins)


def parse_overrides(assignments: list[str]) -> Values:
    """The values of `--set key=value` options, each read as YAML."""
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise DpclError(f"--set {assignment} has no value. Write it as key=value, such as --set seg.lr=1e-3.")
        values.update(flatten({key.strip(): parse_yaml(text, f"--set {key}")}))
    return checked_keys(values, "--set")


def checked_keys(values: Values, origin: str) -> Values:
    """The values without empty sections. An unknown key is an error that offers the nearest."""
    for key, value in values.items():
        if key in DEFAULTS:
            continue
        if inside := [known for known in DEFAULTS if known.startswith(f"{key}.")]:
            if value is None:
                continue
            raise DpclError(f"{origin}: '{key}' is a section. Set a key inside it, such as '{inside[0]}'.")
        if same_ending := [f"'{known}'" for known in DEFAULTS if known.endswith(f".{key}")]:
            raise DpclError(f"{origin}: unknown setting '{key}'. Did you mean {' or '.join(same_ending)}?")
        hint = suggest(key, DEFAULTS) if nearest(key, DEFAULTS) else "`dpcl settings` lists them all."
        raise DpclError(f"{origin}: unknown setting '{key}'. {hint}")
    return {key: value for key, value in values.items() if key in DEFAULTS}


def settings_from(values: Values) -> Settings:
    nested: dict[str, Any] = {}
    for key, value in values.items():
        *sections, name = key.split(".")
        section = nested
        for part in sections:
            section = section.setdefault(part, {})
        if isinstance(value, bool) and not isinstance(DEFAULTS.get(key), bool):
            raise DpclError(
                f"The setting {key} is not an on/off setting, so it cannot be {str(value).lower()}. Give a value."
            )
        section[name] = value
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(str(part) for part in problem["loc"] if isinstance(part, str))
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise DpclError(f"The setting {key} cannot be {problem['input']!r}: {reason}.") from None


def descriptions(section: type[Section] = Settings, prefix: str = "") -> dict[str, str]:
    """The line of documentation of each setting."""
    lines = {}
    for name, definition in section.model_fields.items():
        if isinstance(definition.default, Section):
            lines.update(descriptions(type(definition.default), f"{prefix}{name}."))
        else:
            lines[f"{prefix}{name}"] = definition.description or Training.model_fields[name].description or ""
    return lines
