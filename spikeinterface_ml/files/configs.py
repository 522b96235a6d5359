"""Parameters from config files, and from NAME=VALUE overrides."""

import json
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import InputError
from .text import MAX_CONFIG_BYTES, read_text

MAX_NESTING = 32
# Beside the package: the first where it is installed, the second in a checkout.
_SHIPPED_FOLDERS = [Path(__file__).parents[2] / name for name in ("spikeinterface_ml_configs", "configs")]
_PATH_PARAMETERS = ("stimulus_times_s", "exclude_periods_s", "detector", "network", "lfp_recording")


def unique_pairs(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    result = {}
    for name, value in pairs:
        if name in result:
            raise ValueError(f"{name!r} is given twice")
        result[name] = value
    return result


class _ConfigLoader(yaml.SafeLoader):
    """Refuses repeated names, which YAML lets overwrite silently, and aliases, which can expand without bound."""

    depth = 0

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        return unique_pairs(self.construct_pairs(node, deep=True))

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise ValueError("aliases (*name) are not supported")
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise RecursionError
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def read_config(path: str | Path) -> dict[str, Any]:
    """Names and values from a YAML, JSON or TOML file."""
    path = Path(path)
    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        if path.suffix.lower() == ".json":
            values = json.loads(text, object_pairs_hook=unique_pairs)
        elif path.suffix.lower() == ".toml":
            values = tomllib.loads(text)
        else:
            values = yaml.load(text.expandtabs(4), _ConfigLoader)
    except RecursionError:
        raise InputError(f"{path} is nested more than {MAX_NESTING} deep. Is it the right file?") from None
    except (ValueError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"{path} is not a valid config file: {error}. Correct it, using straight quotes.") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold names and values, such as 'seed: 1' (with the space) on each line.")
    return {unicodedata.normalize("NFKC", str(name)).strip(): value for name, value in values.items()}


def find_config(config: Path) -> Path:
    """The user's own file, or else a shipped one, named like 'rt_sort_maxwell' or 'configs/rt_sort_maxwell.yaml'."""
    for ending in ("", ".yaml", ".yml", ".json", ".toml"):
        own = Path(f"{config}{ending}").expanduser()
        if own.is_file():
            return own
    folder = next(filter(Path.is_dir, _SHIPPED_FOLDERS))
    shipped = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    name = config.as_posix().removeprefix("configs/").removesuffix(".yaml")
    if name not in shipped:
        raise InputError(f"{config} is not a file, nor one of the shipped configs: {', '.join(shipped)}.")
    return shipped[name]


def read_override(override: str, *, flag: str = "--set", example: str = "seed=1") -> tuple[str, Any]:
    try:
        name, text = override.split("=", 1)
        return name.strip(), yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{flag} {override!r:.80} is not NAME=VALUE. Write it like {flag} {example}.") from None


def _with_absolute_paths(values: dict[str, Any], base: Path) -> dict[str, Any]:
    paths = {name: value for name, value in values.items() if name in _PATH_PARAMETERS and isinstance(value, str)}
    return values | {name: str((base / Path(value).expanduser()).resolve()) for name, value in paths.items()}


def read_settings(config: Path | None, overrides: list[str] | None = None) -> dict[str, Any]:
    """Paths in a config file count from that file, and those in overrides from the working folder."""
    overridden = _with_absolute_paths(dict(map(read_override, overrides or [])), Path.cwd())
    if config is None:
        return overridden
    config = find_config(config)
    return _with_absolute_paths(read_config(config), config.parent) | overridden
