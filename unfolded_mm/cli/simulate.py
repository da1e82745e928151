"""``unfolded-mm simulate``."""

import argparse
from pathlib import Path

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from unfolded_mm.cli.config import CONFIG_MODULE, check_keys, config_errors, given_settings, plain
from unfolded_mm.cli.errors import clean_exit
from unfolded_mm.errors import InputError


def main(arguments: list[str]) -> None:
    with clean_exit(), config_errors("simulate"), initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        parser = argparse.ArgumentParser(
            prog="unfolded-mm simulate",
            description="Write a simulated capture, with ground truth.",
            epilog=f"settings and their defaults:\n\n{OmegaConf.to_yaml(compose('simulate'))}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        parser.add_argument(
            "-o",
            "--output",
            required=True,
            metavar="CAPTURE",
            help="a .npz or .mat file, or a .sigmf-meta recording, whose set-up goes to a .mat file of that name",
        )
        parser.add_argument("overrides", nargs="*", help="Hydra overrides, such as frames=16 scenario.bits=2")
        options = parser.parse_intermixed_args(arguments)
        check_keys(composed := compose("simulate", options.overrides), "simulate")
        config = plain(composed)

        from unfolded_mm.io.atomic import refuse_overwrite
        from unfolded_mm.io.captures import save_capture, save_recording
        from unfolded_mm.io.scenarios import ScenarioSource, asked_keys, check_effect
        from unfolded_mm.io.writer import check_output
        from unfolded_mm.simulation.frames import simulate

        if not (recording := options.output.endswith(".sigmf-meta")):
            check_output(options.output)
            if config["cyclic_prefix"] is not None:
                raise InputError(
                    "cyclic_prefix applies to a recording alone: write a .sigmf-meta file, or leave it out"
                )
        asked = asked_keys(config["scenario"], given_settings("simulate", options.overrides))
        written = Path(options.output).with_suffix(".mat") if recording else options.output
        if recording and Path(written).exists() and not Path(options.output).exists():
            raise InputError(f"the recording's set-up would replace {written}: move that, or choose another name")
        refuse_overwrite(written, config["channel_file"]["path"], str(config["scenario"]["pilots"]))
        scenario = ScenarioSource(config["channel_file"]).scenario(config["scenario"], asked)
        for key in asked:
            check_effect(key, [scenario])
        capture = simulate(scenario, config["frames"], config["seed"])
        if recording:
            save_recording(options.output, capture, config["cyclic_prefix"])
        else:
            save_capture(options.output, capture)
        print(f"wrote {capture} to {options.output}" + f" and {written}" * recording)
