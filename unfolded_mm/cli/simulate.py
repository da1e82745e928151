"""``unfolded-mm simulate``."""

import argparse

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from unfolded_mm.cli.config import CONFIG_MODULE, check_keys, config_errors, given_settings, plain
from unfolded_mm.cli.errors import clean_exit


def main(arguments: list[str]) -> None:
    with clean_exit(), config_errors(), initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        parser = argparse.ArgumentParser(
            prog="unfolded-mm simulate",
            description="Write a simulated capture, with ground truth.",
            epilog=f"settings and their defaults:\n\n{OmegaConf.to_yaml(compose('simulate'))}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        parser.add_argument("-o", "--output", required=True, metavar="CAPTURE", help="a .npz or .mat file")
        parser.add_argument("overrides", nargs="*", help="Hydra overrides, such as frames=16 scenario.bits=2")
        options = parser.parse_intermixed_args(arguments)
        check_keys(composed := compose("simulate", options.overrides), "simulate")
        config = plain(composed)

        from unfolded_mm.io.atomic import refuse_overwrite
        from unfolded_mm.io.captures import save_capture
        from unfolded_mm.io.scenarios import ScenarioSource, asked_keys, check_effect
        from unfolded_mm.io.writer import check_output
        from unfolded_mm.simulation.frames import simulate

        check_output(options.output)
        asked = asked_keys(config["scenario"], given_settings("simulate", options.overrides))
        refuse_overwrite(options.output, config["channel_file"]["path"], str(config["scenario"]["pilots"]))
        scenario = ScenarioSource(config["channel_file"]).scenario(config["scenario"], asked)
        for key in asked:
            check_effect(key, [scenario])
        capture = simulate(scenario, config["frames"], config["seed"])
        save_capture(options.output, capture)
        print(f"wrote {capture} to {options.output}")
