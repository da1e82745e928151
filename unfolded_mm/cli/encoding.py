"""Users' own YAML files, however their editor encoded them. Hydra reads plain UTF-8 alone."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from unfolded_mm.errors import InputError

CONFIG_MODULE = "unfolded_mm.conf"
PRESET_GROUPS = ("experiment/", "preset/")


class FileConfigSource(file_config_source.FileConfigSource):
    """Reads the files where they lie, so a cluster job finds them as its launcher did.

    It has the name of Hydra's own class, which is what lets it keep that one's place when a job loads the plugins.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        name = self._normalize_file_name(config_path)
        path = Path(self.path, name)
        text = _decoded(path, path.read_bytes())
        stream = io.StringIO(text)
        stream.name = str(path)  # which a syntax error then names
        header, config = self._get_header_dict(text), OmegaConf.load(stream)
        if name.startswith(PRESET_GROUPS):
            if not OmegaConf.is_dict(config) or OmegaConf.to_container(config) in ({}, {"defaults": ["_self_"]}):
                raise InputError(f"the preset {path} holds no settings: give it keys and values")
            # Hydra would otherwise file the keys under the group's name, where they do nothing.
            header["package"] = header["package"] or "_global_"
        return ConfigResult(config=config, path=f"file://{self.path}", provider=self.provider, header=header)

    def refuse_hidden(self, name: str) -> None:
        """Hydra looks among the shipped files first, and would pass over one of the same name here."""
        own, shipped = Path(self.path, f"{name}.yaml"), files(CONFIG_MODULE).joinpath(f"{name}.yaml")
        if own.is_file() and shipped.is_file() and own.read_bytes() != shipped.read_bytes():
            raise InputError(
                f"{own} has the name of a file that ships with the package, which would be used: rename it"
            )


@contextmanager
def in_utf8() -> Iterator[None]:
    """While the block runs, Hydra reads users' folders with ``FileConfigSource``."""
    Plugins.instance()  # registers Hydra's own sources
    types = SourcesRegistry.instance().types
    own, types["file"] = types["file"], FileConfigSource
    try:
        yield
    finally:
        types["file"] = own


def _decoded(path: Path, data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data))  # YAML has the same rules as JSON
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} of {path} is not valid UTF-8: save the file as UTF-8") from error
