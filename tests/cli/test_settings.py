"""A setting takes effect or is refused, and labels say what ran."""

import numpy as np
import pytest

from tests.cli.commands import evaluate, failure, own_preset
from unfolded_mm.cli.main import main

FEW = "scenario.antennas=8", "scenario.devices=20"
OWN = "---\r\npoints:\r\n  café: {bits: 2}\r\n"


def column(table, *keys):
    return [" | ".join(row[key] for key in keys) for row in table]


def test_the_command_line_overrides_named_points_and_their_labels():
    table = evaluate("experiment=headline", *FEW, "scenario.pilot_length=30", "scenario.power_control=fractional")
    assert column(table, "point", "pilot_length", "bits") == [
        "T=30, 3 bits | 30 | 3",
        "T=30, 1 bit | 30 | 1",
        "T=30, 2 bits | 30 | 2",
        "T=30, 3 bits, fractional power control | 30 | 3",
        "four paths, T=30, 2 bits | 30 | 2",
    ]


def test_a_channel_file_replaces_the_channel_of_a_preset():
    np.save("h.npy", np.exp(1j * np.arange(80).reshape(20, 4) ** 2))
    table = evaluate("experiment=site", "channel_file.path=h.npy", "scenario.devices=20")
    assert set(column(table, "channel", "antennas")) == {"file | 4"}


def test_labels_of_a_preset_of_ones_own():
    points = "{low SNR: {snr_db: -5}, 10 dB: {channel: rician, rician_k_db: 10}, 'T=12, 2 bits': {}}"
    preset = own_preset(f"scenario: {{pilot_length: 12, bits: 2}}\npoints: {points}")
    table = evaluate(*preset, *FEW, "scenario.snr_db=0", "scenario.pilot_length=9", "scenario.bits=null")
    assert column(table, "point") == ["0 dB", "10 dB", "T=9, unquantised"]


def test_the_later_of_a_sweep_and_a_scenario_key_wins():
    table = evaluate("experiment=snr", *FEW, "scenario.bits=3", "sweep.snr_db=[-10,5]")  # 3 is also the default
    assert column(table, "point", "bits") == ["-10 dB, 3 bits | 3", "5 dB, 3 bits | 3"]
    preset = own_preset("defaults: [activity, _self_]\nsweep: {activity: [0.5], pilot_length: [8, 9]}")
    assert column(evaluate(*preset, *FEW), "pilot_length") == ["8", "9"]


def test_files_set_the_subcarriers():
    np.savez("d.npz", D=np.exp(1j * np.arange(20 * 3 * 4).reshape(20, 3, 4) ** 2))
    np.save("h.npy", np.exp(1j * np.arange(20 * 6 * 4).reshape(20, 6, 4) ** 2))
    channels = "channel_file={path:h.npy,antenna_axis:1,subcarrier_axis:2}"
    for file, shape in (("scenario.pilots=d.npz", (1, 128, 3, 4)), (channels, (1, 6, 100, 4))):
        main(["simulate", "-o", "c.npz", "frames=1", file])
        assert np.load("c.npz")["R"].shape == shape


def test_bits_are_those_that_ran():
    own = "{quantiser:custom,thresholds:[0],levels:[-1,1]}"
    table = evaluate(*FEW, f"+points={{none:{{quantiser:none}},sign:{own},plain:{{}}}}")
    assert column(table, "bits") == ["", "1", "3"]


@pytest.mark.parametrize(
    "overrides, cause",
    [
        ("colour=1", "colour"),
        ("+model=unfolded", "model is not"),
        ("experiment=null", "give a name"),
        ("scenario.bits=12", "bits"),
        ("experiment=x", "experiment"),
        ("sweep=3", "sweep is 3"),
        ("scenario.bits=3 +sweep.bits=[1,3]", "both set"),
        ("scenario.bits=2 +points.a.bits=1", "every one of points"),
        ("scenario.pilots=d.npz scenario.devices=200", "has devices=20"),
        ("scenario.pilots=d.npz +sweep.pilot_length=[10,30]", "has pilot_length=10"),
        ("scenario.pilots=d.npz experiment=bits", "pilot_length is 40"),
        ("channel_file.path=h.npy scenario.antennas=128", "has antennas=4"),
        ("channel_file.path=h.npy +sweep.channel=[rayleigh]", "replaces the channel model"),
        ("channel_file.path=h.npy scenario.array_rows=2", "array_rows"),
        ("channel_file.normalise=mean", "without a file"),
        ("+sweep.clusters=[4,8]", "sweep.clusters is 8"),
        ("+points.a.rician_k_db=3", "points.a.rician_k_db"),
        ("scenario.radius_m=200", "power_control"),
        ("scenario.quantiser=none experiment=snr", "sweep.bits"),
        ("scenario.bits=null scenario.gain_control=fixed", "gain_control"),
        ("scenario.fine_bits=4", "without fine_antennas"),
        ("size=full", "size has no effect"),
        ("experiment=compare size=huge frames=1", "size is 'huge'"),
        ("max_frames=9", "min_errors"),
        ("hydra.sweep.dir=x", "without -m"),
        ("-m hydra.run.dir=x", "with -m"),
    ],
)
def test_evaluate_refuses(overrides, cause, capsys):
    np.savez("d.npz", D=np.ones((20, 10), complex))
    np.save("h.npy", np.exp(1j * np.arange(80).reshape(20, 4) ** 2))
    assert cause in failure(capsys, "evaluate", *overrides.split())


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("simulate -o c.npz +frame=3", "frame is not"),
        ("simulate -o c.npz scenario.quantiser=none scenario.bits=3", "scenario.bits is 3"),
        ("simulate -o c.npz scenario.pilots=d.npz scenario.pilot_length=100", "has pilot_length=10"),
        ("simulate -o c.npz scenario.antenas=3", "did you mean scenario.antennas?"),
        ("simulate -o c.npz bits=3", "did you mean scenario.bits?"),
        ("simulate -o c.npz +scenario.snr=3", "did you mean snr_db?"),
        ("train trainer.max_step=3", "did you mean trainer.max_steps?"),
        ("train model.layer=3", "did you mean model.layers?"),
        ("train +sead=3", "did you mean seed?"),
        ("evaluate estimator=[mm]", "did you mean estimators?"),
        ("evaluate experimnt=snr", "did you mean experiment?"),
        ("evaluate +sweep.snr=[1,2]", "did you mean snr_db?"),
        ("estimate d.npz -o o.npz --estimator mm --set iteration=3", "did you mean iterations?"),
        ("estimate d.npz -o o.npz --estimator mm --map noisevar=x", "did you mean noise_var?"),
        ("train +sweep.bits=2", "sweep is not"),
    ],
)
def test_the_other_commands_refuse(arguments, cause, capsys):
    np.savez("d.npz", D=np.ones((20, 10), complex))
    assert cause in failure(capsys, *arguments.split())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_yaml_with_a_byte_order_mark_and_no_header(encoding, capsys):
    main(["evaluate", *own_preset(OWN.encode(encoding)), "--cfg", "job"])
    assert "\npoints:\n  café:\n    bits: 2\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("own", OWN.encode("cp1252"), "line 3"),
        ("own", "# @package _global_\nframe: 2", "frame is not"),
        ("own", "", "holds no settings"),
        ("own", "# @package _global_\n# frames: 2", "holds no settings"),
        ("own", "- frames", "holds no settings"),
        ("own", "scenario: {bits: 3}\nsweep: {bits: [1, 2]}", "both set"),
        ("snr", "frames: 2", "rename it"),
    ],
)
def test_yaml_that_would_be_misread(name, text, cause, capsys):
    assert cause in failure(capsys, "evaluate", *own_preset(text, name))


@pytest.mark.parametrize("key", ["trained", "device", "scenario", "scenario.bits"])
def test_a_deleted_key_has_its_default(key):
    small = [] if key == "scenario" else ["scenario.antennas=8"]
    (row,) = evaluate(f"~{key}", *small)
    assert row["bits"] == "3"
