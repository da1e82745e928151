"""``--help`` of the Hydra commands: their own groups, and their settings with the comments that explain them."""

import re
from importlib.resources import files

import yaml

from unfolded_mm.cli.encoding import CONFIG_MODULE

_USAGE = """usage: unfolded-mm {name} [KEY=VALUE ...] [-m] [--config-dir FOLDER] [--cfg job]

Override a setting as in seed=1, and add an entry to a mapping with a leading +. hydra.run.dir=FOLDER names the run
folder. --cfg job prints the settings that a command would run with, and --hydra-help lists Hydra's own options.
"""


def help_text(name: str) -> str:
    """For conf/``name``.yaml."""
    root = files(CONFIG_MODULE)
    own = root.joinpath(f"{name}.yaml").read_text("utf-8")
    parts, settings = [_USAGE.format(name=name)], [re.sub(r"(?ms)^(defaults|hydra):\n(^ [^\n]*\n?)*", "", own)]
    for entry in yaml.safe_load(own)["defaults"]:
        if isinstance(entry, dict):
            ((group, default),) = entry.items()
            parts.append(f"{group}= (default: {default or 'none'})")
            for path in sorted(root.joinpath(group).iterdir(), key=lambda path: path.name):
                if path.name.endswith(".yaml"):
                    summary = re.search(r"(?m)^# (?!@)(.*)", path.read_text("utf-8"))
                    parts.append(f"  {path.name.removesuffix('.yaml'):15}{summary[1] if summary else ''}")
            parts.append("")
        elif entry != "_self_":
            settings.append(root.joinpath(f"{entry}.yaml").read_text("utf-8"))
    text = re.sub(r"\n{3,}", "\n\n", "\n".join(settings))
    return "\n".join([*parts, "settings and their defaults:\n", text.rstrip()])
