"""``unfolded-mm estimate``. It takes ordinary arguments, because Hydra's grammar trips over real file names."""

import argparse
import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_mm.cli.errors import clean_exit
from unfolded_mm.cli.text import rate
from unfolded_mm.errors import InputError, check_integer

if TYPE_CHECKING:
    from unfolded_mm.estimators.base import Estimate
    from unfolded_mm.estimators.score import Score

_LISTED_FRAMES = 100
_BAD_FIT = 3


def main(arguments: list[str]) -> None:
    options = _parser().parse_intermixed_args(arguments)
    with clean_exit():
        _run(options)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-mm estimate", description="Detect the active devices in a capture and estimate their channels."
    )
    pairs: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add(
        "capture",
        nargs="+",
        help="a .npz, .mat or HDF5 file with R and D, and if known g, noise_var, thresholds and levels; or several "
        "files that make one capture, such as a SigMF recording and its set-up",
    )
    add("-o", "--output", required=True, metavar="OUT", help="the .npz or .mat file for H_hat, s_hat and llr")
    add(
        "--estimator",
        metavar="NAME",
        help="unfolded_plus (the default), unfolded, mm, mm_paper, angular_gamp, nomp, amp, hygamp, gturbo, "
        "covariance, oracle; lista or lamp, with --weights; or your own module.Class",
    )
    add("--weights", metavar="FILE", help="a trained model.safetensors or best.ckpt, in place of the shipped one")
    add(
        "--set",
        metavar="KEY=VALUE",
        help="the estimator's settings, such as iterations=100 or prior=mine.Prior",
        **pairs,
    )
    add("--map", metavar="KEY=NAME", help="a key's variable, as in R=Yq, or parts, R=I,Q; KEY= leaves it out", **pairs)
    add("--axes", metavar="KEY=ORDER", help="an array's saved axes, as in R=FTM or D=TN; C holds I and Q", **pairs)
    add("--noise-var", type=float, metavar="VALUE", help="in place of the file's noise_var")
    add("--activity-ratio", type=float, metavar="VALUE", help="in place of the file's activity_ratio")
    add("--array", metavar="ROWSxCOLUMNS", help="a planar array, in place of the file's array_shape")
    add(
        "--array-order",
        default="rows",
        metavar="ORDER",
        help="rows (the default) if antenna m is row * COLUMNS + column; columns if it is column * ROWS + row, "
        "as in Sionna and MATLAB",
    )
    add(
        "--adapt",
        metavar="WHAT",
        help="the impairments to look for and correct: auto (all; the default, but for mm_paper), off, or some of "
        "gains,dc,frequency,power,interference,site,timing",
    )
    add(
        "--receiver",
        metavar="EARLIER_OUT",
        help="an earlier result, whose antenna gains, delays, DC offsets, site and device memory are used",
    )
    add("--remember", action="store_true", help="learn the devices' covariances, for a later --receiver")
    add("--plot", metavar="FILE", help="a .png, .pdf or .svg picture of the evidence, the angles and the receiver")
    add("--plot-frame", type=int, metavar="FRAME", help="the frame to draw (default: 0)")
    add("--skip-checksum", action="store_true", help="do not read a whole recording to check its core:sha512")
    add("--strict", action="store_true", help="exit with code 3 if the result does not fit the data")
    add(
        "--precision",
        default="auto",
        help="of the computation: auto (single where that loses nothing), single or double",
    )
    add("--device", default="cpu", help="the torch device to compute on (default: cpu)")
    return parser


def _run(options: argparse.Namespace) -> None:
    from unfolded_mm.api import checked_device
    from unfolded_mm.cli.estimation import estimated
    from unfolded_mm.io.atomic import refuse_overwrite
    from unfolded_mm.io.capture_files import CaptureFiles
    from unfolded_mm.io.results import save_estimate
    from unfolded_mm.io.writer import check_output
    from unfolded_mm.registry import build_estimator, default_name

    sys.path.append(str(Path.cwd()))  # where the module of a user's own estimator or prior may lie
    settings = {key: _value(text) for key, text in _pairs("--set", options.set).items()}
    if options.weights is not None:
        settings["weights"] = options.weights
    refuse_overwrite(options.output, *options.capture, options.weights, options.receiver)
    check_output(options.output)
    if options.plot is not None:
        from unfolded_mm.plot import check_picture, plot_estimate

        check_picture(options.plot)
        refuse_overwrite(options.plot, *options.capture, options.weights, options.receiver)
    elif options.plot_frame is not None:
        raise InputError("--plot-frame has no effect without --plot: add that, or leave it out")
    checked_device(options.device)
    name = options.estimator or default_name(settings.get("weights"))
    estimator = build_estimator(name, **settings)
    stated = {"noise_var": options.noise_var, "activity_ratio": options.activity_ratio}
    stated["array_shape"] = options.array and _array(options.array)
    names, axes = _pairs("--map", options.map), _pairs("--axes", options.axes)
    chosen = {key: getattr(options, key) for key in ("device", "adapt", "receiver", "remember", "precision")}
    with ExitStack() as stack:
        files = CaptureFiles(options.capture, names, axes, stated, options.array_order, stack, options.skip_checksum)
        frame = int(files.lost.argmin()) if options.plot_frame is None else options.plot_frame
        check_integer("--plot-frame", frame, 0, files.sizes["F"] - 1)
        if files.lost[frame]:
            raise InputError(f"--plot-frame is {frame}, which a gap in the recording runs through: choose another")
        done = estimated(files, estimator, "fused" in settings, options.output, frame, chosen)
    save_estimate(options.output, result := done.result)
    _report(f"{settings.get('prior') or name} on {done.description}", result, done.score)
    print(f"wrote {options.output}")
    if options.plot is not None:
        plot_estimate(*done.shown[:2], options.plot, frame=done.shown[2])
        print(f"wrote {options.plot}")
    if options.strict and result.faults:
        print("error: the result does not fit the data, and --strict is set: see the faults above", file=sys.stderr)
        raise SystemExit(_BAD_FIT)


def _report(title: str, result: "Estimate", scored: "Score | None") -> None:
    print(f"{title}; frames and devices count from 0")
    for frame, active in enumerate(result.active[:_LISTED_FRAMES]):
        devices = active.nonzero()[:, 0].tolist()
        redone = " (redone with mm)" if result.redone is not None and result.redone[frame] else ""
        print(f"frame {frame}{redone}: {len(devices)} active: {' '.join(map(str, devices))}")
    if len(result.active) > _LISTED_FRAMES:
        print(f"... and {len(result.active) - _LISTED_FRAMES} more frames, in s_hat")
    if scored is not None:
        if scored.nmse_db is not None:
            print(f"NMSE {scored.nmse_db:.2f} dB, MSE {scored.mse:.3g}")
        print(
            f"TPR {rate(scored.tpr)}, FNR {rate(scored.fnr)} ({scored.misses} of {scored.active} missed), "
            f"FPR {rate(scored.fpr)} ({scored.false_alarms} of {scored.silent} false alarms)"
        )


def _pairs(option: str, items: list[str]) -> dict[str, str]:
    if bad := [item for item in items if "=" not in item]:
        raise InputError(f"{option} got {bad[0]!r}: give KEY=VALUE, and put the capture before {option}")
    return {key.strip(): value.strip() for key, _, value in (item.partition("=") for item in items)}


def _value(text: str) -> Any:
    """A number, true, false, null or plain text."""
    for parse in (int, float, lambda text: json.loads(text.lower().replace("none", "null"))):
        try:
            return parse(text)
        except ValueError:
            continue
    return text


def _array(text: str) -> tuple[int, int]:
    rows, _, columns = text.lower().partition("x")
    if not (rows.isdecimal() and columns.isdecimal()):
        raise InputError(f"--array is {text!r}: give rows and columns, such as 8x16")
    return int(rows), int(columns)
