"""Figures, pictures of a result, sweeps over an estimator's settings, shared corrections, and the help."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread

import unfolded_mm as um
from tests.cli.commands import rows
from tests.evaluation.test_sweep import BASE, config
from tests.helpers import SMALL_OVERRIDES, run_sweep, small
from unfolded_mm.cli.main import main
from unfolded_mm.evaluation import figures, sweep
from unfolded_mm.evaluation.arrangement import Arrangement
from unfolded_mm.evaluation.style import in_lines


def test_a_setting_is_swept_and_a_finished_folder_is_drawn_again():
    main(["evaluate", *BASE, "trace_frames=0", "+sweep.settings.mm.iterations=[2,48]", "hydra.run.dir=out"])
    few, told, many, told_again = rows("out")
    assert (few["mm.iterations"], many["mm.iterations"]) == ("2", "48")
    assert float(many["nmse_db"]) < float(few["nmse_db"]) - 3 and told["nmse_db"] == told_again["nmse_db"]
    assert imread("out/nmse_db.png").shape[1] == 3.5 * 300
    main(["evaluate", "merge=out", "figure.width=double", "+figure.names.mm=Proposed", "hydra.run.dir=again"])
    assert imread("out/nmse_db.png").shape[1] == 7.16 * 300


@pytest.mark.parametrize(
    ("override", "cause"), [("amp.damping=[0]", "none of estimators"), ("mm.colour=[1]", "colour")]
)
def test_a_swept_setting_has_to_exist(override, cause):
    with pytest.raises(um.InputError, match=cause):
        run_sweep(config(*BASE, f"+sweep.settings.{override}"), Path("out"))


@pytest.mark.parametrize("override", ["estimators=[mm]", "+settings.mm_paper.epsilon=0.1"])
def test_a_presets_tuning_gives_way_to_the_command_line(override, monkeypatch):
    seen = []
    monkeypatch.setattr(sweep, "run_point", lambda record, scenario, estimators, *rest: seen.append(estimators))
    monkeypatch.setattr("unfolded_mm.cli.evaluate._report", lambda *arguments: None)
    main(["evaluate", "experiment=compare", override, "hydra.run.dir=out"])
    assert list(seen[0]) == ["mm"] or seen[0]["mm_paper"].epsilon == 0.1


def test_only_a_point_with_no_errors_is_said_to_have_none():
    points = ["+points.easy={bits:4}", "+points.hard={bits:1,snr_db:-15,pilot_length:8}", "trace_frames=0"]
    records = run_sweep(config(*BASE, *points), Path("out"))
    figure = figures.roc_figure(Arrangement.of(records))
    assert [axes.get_title() for axes in figure.axes] == ["hard"]
    assert figure.get_suptitle() == "No errors at easy"


def test_labels_break_between_phrases():
    assert in_lines("T=100, 3 bits, no power control", 14) == "T=100, 3 bits\nno power control"


def test_every_estimator_gets_the_corrections():
    impaired = [*SMALL_OVERRIDES, "frames=6", "estimators=[hygamp,oracle,genie]", "scenario.dc_offset_db=-3"]
    on, off = (run_sweep(config(*impaired, f"adapt={each}"), Path("out"))[0] for each in ("auto", "off"))
    assert all(on.outcomes[name].score.nmse_db < off.outcomes[name].score.nmse_db - 3 for name in on.outcomes)


def test_the_picture_of_a_result():
    capture = small(4, dc_offset_db=-5)
    um.save_capture("capture.npz", capture)
    main(["estimate", "capture.npz", "-o", "out.npz", "--plot", "out.png", "--plot-frame", "2"])
    assert imread("out.png").std() > 0.05
    result = um.load_estimate("out.npz")
    panels = {axes.get_label(): axes for axes in um.plot_estimate(result, frame=2).axes}
    assert panels["evidence"].lines[1].get_xdata().tolist() == result.active[2].nonzero()[:, 0].tolist()
    assert len(panels["dc_offset"].lines[0].get_ydata()) == capture.antennas
    with pytest.raises(um.InputError, match="one of those endings"):
        um.plot_estimate(result, path="out.doc")


def test_the_picture_shows_angles_with_the_antennas_phases_taken_out():
    capture = small(1, bits=None)
    result = um.estimate(capture, "oracle")
    gains = torch.exp(1j * torch.arange(capture.antennas) ** 2.0)
    turned = replace(result, channels=result.channels * gains[:, None], antenna_gains=gains)
    plain, corrected = (
        next(axes for axes in um.plot_estimate(each).axes if axes.get_label() == "spectra").images[0].get_array()
        for each in (result, turned)
    )
    assert abs(plain - corrected).max() < 0.1


def test_progress_counts_every_frame():
    counts = []
    um.estimate(small(70, activity=0.3), "oracle", adapt="off", progress=counts.append)
    assert sum(counts) == 70 and len(counts) > 1


@pytest.mark.parametrize(
    ("command", "own", "other"), [("train", "finetune", "headline"), ("evaluate", "headline", "finetune")]
)
def test_help_lists_a_commands_own_groups_and_explains_its_settings(command, own, other, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert own in text and other not in text and "Running again in the same folder resumes" in text
