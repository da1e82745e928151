"""Running a command under Hydra."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import Any, cast

import hydra
import yaml
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from unfolded_mm.cli.encoding import CONFIG_MODULE, PRESET_GROUPS, FileConfigSource, in_utf8
from unfolded_mm.cli.errors import clean_exit
from unfolded_mm.cli.folder import guarding
from unfolded_mm.cli.help import help_text
from unfolded_mm.errors import InputError
from unfolded_mm.io.overrides import Given
from unfolded_mm.settings import flatten, suggestion

# The groups of settings whose entries are read one by one. Any other is built into a class, which has defaults.
_SECTIONS = ("scenario", "channel_file", "trainer")


def run_under_hydra(name: str, task: Callable[[DictConfig], None], arguments: list[str] | None) -> None:
    """Call ``task`` with conf/``name``.yaml and the overrides in ``arguments`` (by default the command line's)."""
    command_line = sys.argv
    words = list(command_line[1:] if arguments is None else arguments)
    options = get_args_parser().parse_args(words)
    if options.help:
        print(help_text(name))
        raise SystemExit(0)

    def with_command_line(config: DictConfig) -> None:
        # Lightning starts the other DDP ranks by repeating the command line, so it has to be whole again.
        sys.argv = command_line
        # A single run ends here on bad input, before Hydra adds a line of its own. A launcher has to see the error.
        with clean_exit() if HydraConfig.get().mode == RunMode.RUN else nullcontext(), config_errors():
            check_keys(config, name)
            _refuse_hidden_files()
            task(config)

    # Hydra would print its own traceback and exit with 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with config_errors(name), _launcher_errors(), in_utf8(), guarding(options.overrides) as guard:
            if not (options.hydra_help or options.cfg or options.info or options.shell_completion):
                # argparse takes the overrides only if they stand together.
                end = words.index(options.overrides[0]) + len(options.overrides) if options.overrides else len(words)
                words[end:end] = guard
            sys.argv = [command_line[0], *words]
            hydra.main(f"pkg://{CONFIG_MODULE}", name, version_base="1.3")(with_command_line)()
    finally:
        sys.argv = command_line


@contextmanager
def config_errors(name: str = "") -> Iterator[None]:
    """Hydra's errors as one line. A key that conf/``name``.yaml lacks gets the nearest that it has."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if name and (mistyped := re.match(r"Could not override '([\w.]+)'", str(error))):
            raise InputError(f"{_unknown(mistyped[1], name)} (a new entry of a mapping takes a leading +)") from error
        cause = " ".join(str(error).split("Config search path")[0].split("See https")[0].split())
        raise InputError(f"{cause} (--help lists the settings; quote a value with spaces, accents or '=')") from error
    except ValueError as error:
        if not str(error).startswith("Config group override"):  # Hydra has no class for this one
            raise
        raise InputError(f"{error}: give a name to experiment, preset or model, or leave it out") from error


def plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def check_keys(config: DictConfig, name: str) -> None:
    """Refuse the misspelt keys that Hydra lets a preset or a + add. One that a ~ has deleted gets its default."""
    own = {key: value for key, value in _settings(name).items() if key not in ("experiment", "preset", "hydra")}
    for key in config:
        # Experiments keep their two sizes under "sizes".
        if key not in own and not (key == "sizes" and "size" in own):
            raise InputError(_unknown(key, name))
    with open_dict(config):
        for key, default in own.items():
            section = config.setdefault(key, default)
            for entry in default if key in _SECTIONS and isinstance(section, DictConfig) else ():
                section.setdefault(entry, default[entry])


def _settings(name: str) -> dict[str, Any]:
    """Those of conf/``name``.yaml, and of the files and groups in its defaults list."""
    own = dict(yaml.safe_load(files(CONFIG_MODULE).joinpath(f"{name}.yaml").read_text("utf-8")))
    for entry in own.pop("defaults", ()):
        if isinstance(entry, dict):
            own |= {group: choice and _settings(f"{group}/{choice}") for group, choice in entry.items()}
        elif entry != "_self_":
            own = _settings(PurePosixPath(name).with_name(entry).as_posix()) | own
    return own


def _unknown(key: object, name: str) -> str:
    own = _settings(name)
    return f"{key} is not a setting of {name}: {suggestion(key, dict.fromkeys((*own, *flatten(own))))}"


def given_settings(name: str, overrides: list[str]) -> Given:
    """The settings of each preset that ``overrides`` bring in, and then their own."""
    loader = GlobalHydra.instance().config_loader()
    defaults = loader.compute_defaults_list(name, overrides, RunMode.RUN).defaults
    layers = []
    for path in (str(default.config_path) for default in defaults):
        source = next((source for source in loader.get_sources() if source.is_config(path)), None)
        if source is not None and path.startswith(PRESET_GROUPS):
            layers.append(flatten(cast(dict[str, Any], OmegaConf.to_container(source.load_config(path).config))))
    typed = OverridesParser.create().parse_overrides(overrides)
    return Given([*layers, flatten({item.key_or_group: item.value() for item in typed if not item.is_delete()})])


def run_folder() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def _refuse_hidden_files() -> None:
    for source in GlobalHydra.instance().config_loader().get_sources():
        if isinstance(source, FileConfigSource) and source.provider != "main":
            for group, choice in HydraConfig.get().runtime.choices.items():
                source.refuse_hidden(f"{group}/{choice}")


@contextmanager
def _launcher_errors() -> Iterator[None]:
    """submitit raises plain RuntimeErrors when there is no Slurm, and its own for a job that is refused or lost."""
    try:
        yield
    except RuntimeError as error:
        if not (type(error).__module__.startswith("submitit") or '"srun"' in str(error)):
            raise
        cause = str(error).split("Error stream produced")[0].split("--------")[0]
        raise InputError(
            f"the launcher failed ({cause.strip()}): check hydra.launcher and the logs in the folder's .submitit. "
            "Finished work is kept, and the same command with that hydra.sweep.dir resumes"
        ) from error
