"""Estimators compared on stored frames, with and without ground truth."""

from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_mm as um
from tests.cli.commands import rows
from tests.evaluation.test_sweep import config
from tests.helpers import RING, arrays_of, run_sweep, scored, small
from unfolded_mm.cli.main import main
from unfolded_mm.estimators.held_out import hidden_symbols, log_likelihood, split
from unfolded_mm.simulation.seeds import generator


def outcomes(capture, *overrides, without=(), **changes):
    np.savez("c.npz", **{key: value for key, value in arrays_of(capture).items() if key not in without} | changes)
    return [record.outcomes for record in run_sweep(config("captures=c.npz", *overrides), Path("out"))]


def test_the_truth_scores_every_frame_unless_frames_is_given():
    capture = small(70, antennas=8)
    (whole,) = outcomes(capture, "estimators=[oracle]", "adapt=off")
    assert whole["oracle"].score.frames == 70
    assert whole["oracle"].score.nmse_db == pytest.approx(scored(capture, "oracle", adapt="off").nmse_db, abs=1e-3)
    few, many = outcomes(capture, "estimators=[mm]", "frames=3", "+sweep.settings.mm.iterations=[2,48]")
    assert many["mm"].score.nmse_db == pytest.approx(scored(capture[:3], "mm").nmse_db, abs=1e-3)
    assert few["mm"].score.nmse_db > many["mm"].score.nmse_db + 3
    # Other frames under the same name are another point.
    (other,) = outcomes(small(70, 2, antennas=8), "estimators=[oracle]", "adapt=off")
    assert other["oracle"].score != whole["oracle"].score


def test_activity_alone_scores_detection():
    (found,) = outcomes(capture := small(2), "estimators=[mm]", without=["H"])
    assert (found["mm"].score.nmse_db, found["mm"].score.active) == (None, capture.s.sum())


def test_panel_gains_in_other_units_give_the_same_nmse():
    capture = small(2, antenna_positions=RING, antenna_panel=np.arange(24) // 12)
    arrays, settings = arrays_of(capture), ("estimators=[mm]", "adapt=off")
    changes = {"panel_gains": 4 * arrays["panel_gains"], "g": arrays["g"] / 4, "H": 2 * arrays["H"]}
    ((plain,), (other,)) = outcomes(capture, *settings), outcomes(capture, *settings, **changes)
    assert other["mm"].score.nmse_db == pytest.approx(plain["mm"].score.nmse_db, abs=0.01)


@pytest.mark.filterwarnings("always::unfolded_mm.EstimationWarning")
def test_hidden_symbols_rank_estimators_as_the_truth_does(capsys):
    capture, names = small(8, bits=2), ["unfolded_plus", "mm", "amp"]
    um.save_capture("c.npz", capture.without_truth())
    main(["evaluate", "captures=c.npz", f"estimators=[{','.join(names)},oracle]", "hydra.run.dir=out"])
    table, (printed, notes) = rows("out"), capsys.readouterr()
    assert "oracle needs the ground truth" in notes
    scores, errors = [float(row["log_likelihood"]) for row in table], [scored(capture, name).nmse_db for name in names]
    assert scores == sorted(scores, reverse=True) and errors == sorted(errors)
    seen, unseen = split(capture, hidden_symbols(capture, generator(0, "evaluate", 0)))
    expected = log_likelihood(um.estimate(seen, "mm", check=False), unseen)
    assert scores[1] == pytest.approx(float(expected.mean()), abs=1e-4)
    assert f"{scores[1] - scores[0]:.4f} +- " in printed and "NMSE" not in printed
    assert (table[0]["point"], table[0]["antennas"], table[0]["nmse_db"]) == ("c.npz", "24", "")
    assert "snr_db" not in table[0], "nothing is known of it"
    assert [path.name for path in Path("out").glob("*.png")] == ["log_likelihood.png"]
    board = EventAccumulator("out/tensorboard/2 classic/mm").Reload()
    (tag,) = board.Tags()["scalars"]
    assert board.Scalars(tag)[0].value == pytest.approx(scores[1])


@pytest.mark.parametrize("more", [{}, {"subcarriers": 12, "pilot_length": 8}])
def test_a_recording_with_offsets_and_no_noise_level_is_corrected(more):
    capture = small(2, antennas=16, dc_offset_db=-5, **more)

    def likelihood(adapt):
        (found,) = outcomes(capture, "estimators=[mm]", f"adapt={adapt}", without=["H", "s", "noise_var"])
        return found["mm"].metrics["log_likelihood"]

    assert likelihood("dc") > likelihood("off") + 0.1


@pytest.mark.parametrize(
    "override", ["scenario.bits=2", "+sweep.snr_db=[0,5]", "+points.a.bits=1", "min_errors=5", "experiment=compare"]
)
def test_keys_of_a_simulation_are_refused(override):
    with pytest.raises(um.InputError, match="no effect on stored frames"):
        outcomes(small(1), override)
