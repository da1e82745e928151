"""The search on one block of frames: the judge selects hypotheses, and their values are then fitted."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache

from torch import Tensor

from unfolded_mm.adaptation.model import ChannelModel, Hypothesis
from unfolded_mm.adaptation.runner import Runner
from unfolded_mm.checking.chance import SIGMAS
from unfolded_mm.checking.fit import Fit
from unfolded_mm.checking.judge import Judge, advantage
from unfolded_mm.estimators.held_out import predicted
from unfolded_mm.estimators.threads import lazy
from unfolded_mm.system.capture import Capture
from unfolded_mm.system.planes import abs2

# Impairments are tried on frames from the worst fit to the best, as many as hold about this many channels.
_TRIED_CHANNELS = 80
# Values are refitted at most so often, and only while that moves a frame's channels by this share of their noise.
_ROUNDS, _SETTLED = 5, 0.3
# Before the next trial they are refitted while that gains so many nats.
_WORTH_REFITTING = 0.01
# An impairment's standard error counts for this many nats more, times the leverage. That is about 0.2 dB of NMSE.
_SLIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Trial:
    """The estimator's run on ``capture`` under ``model``, each stage of which is made when it is needed."""

    capture: Capture
    runner: Runner
    model: ChannelModel

    @lazy
    def draft(self) -> Fit:
        corrected = self.model.applied(self.capture)
        return Fit(corrected, self.runner.draft(corrected), self.capture.devices)

    @lazy
    def finished(self) -> Fit:
        return self.draft.with_result(self.runner.finished(self.draft.capture, self.draft.result))

    def under(self, model: ChannelModel) -> "Trial":
        return replace(self, model=model)

    def proposing(self, *hypotheses: Hypothesis) -> "Trial":
        """With new values for ``hypotheses``. It is this trial itself if they have none."""
        values = ((each, each.propose(self.draft, self.model)) for each in hypotheses)
        new = {each: value for each, value in values if value is not None}
        return self.under(self.model.holding(new)) if new else self


def search(start: Trial, hypotheses: Sequence[Hypothesis], held: Collection[Hypothesis]) -> Trial:
    """``start``, or a trial with more of the ``hypotheses``. Those that are ``held`` need no judging.

    Impairments can pass for a site, and a site for impairments. So they are selected before it, and again after it.
    Those that were accepted with no gain are then tried anew.
    """
    impairments, priors = ([each for each in hypotheses if each.is_prior == kind] for kind in (False, True))
    corrected = _extended(start := _fitted(start, held), impairments)
    if (with_prior := _extended(corrected, priors)) is corrected:
        return corrected
    model = with_prior.model.only(lambda each: each.sigmas > 0 or each in start.model)
    return _extended(with_prior if len(model) == len(with_prior.model) else start.under(model), impairments)


def suits_site(runner: Runner) -> bool:
    """Whether the site that the capture states is no worse than none, for all that a few frames can tell."""
    if not Judge.can_hide(capture := runner.given):
        return True
    judge = Judge(capture[: _tried_frames(capture)])
    trials = (Trial(each, runner.for_judge, ChannelModel()) for each in (judge.seen.updated(site=None), judge.seen))
    gain, error = advantage(*(judge.score(each.finished.result) for each in trials))
    return gain < SIGMAS * error


def _extended(trial: Trial, hypotheses: Sequence[Hypothesis]) -> Trial:
    """``trial`` with those of ``hypotheses`` that the judge accepts, fitted to all samples."""
    capture = trial.capture
    shown = [each for each in hypotheses if each not in trial.model and each.screen(trial.draft)]
    if not (shown and Judge.can_hide(capture)):
        return trial
    # A site needs many channels, and interferers' hidden symbols drown what a few frames would show.
    step = 1 if shown[0].is_prior or shown[0].adds_devices else max(capture.frames // _tried_frames(capture), 1)
    frames = trial.draft.noise.flatten().argsort(descending=True)[::step]
    judge = Judge(capture.select(frames))
    held = trial.model.select(frames).without_added_devices
    model = _selected(judge, Trial(judge.seen, trial.runner.for_judge, held), hypotheses, shown)
    if not (new := [each for each in model if each not in trial.model]):
        return trial
    if shared := {each: model[each] for each in new if not each.per_frame}:
        # Interferers that were found before a site may have taken up its devices' signals.
        trial = trial.under(trial.model.without_added_devices.holding(shared))
    return _fitted(trial, new)


def _selected(judge: Judge, best: Trial, hypotheses: Sequence[Hypothesis], shown: list[Hypothesis]) -> ChannelModel:
    """Forward selection on the judge's seen samples, starting with the hypotheses that have ``shown``.

    What was accepted is refitted before the next trial, or what is left of it could pass for another impairment.
    """
    finished, accepted, settled = shown[0].is_prior, list[Hypothesis](), True
    # A hypothesis that needs no gain rests on its screen, which the estimator's own weakness can have set off.
    shown = [each for each in shown if each.sigmas >= 0 or each.screen(best.draft)]

    @cache
    def score(trial: Trial) -> Tensor:
        result = trial.model.only(lambda each: each.adds_devices).undone(
            (trial.finished if finished else trial.draft).result
        )
        return judge.score(result, trial.model.without_added_devices.applied)

    def better(tried: list[Hypothesis]) -> Trial | None:
        """A start that is promising, but not significant, gets a second step."""
        trial = best
        for _ in range(1 + settled):
            if trial is (trial := trial.proposing(*tried)):
                break
            gain, error = advantage(score(trial), score(best))
            needed = sum(each.sigmas for each in trial.model) - sum(each.sigmas for each in best.model)
            # Screens are less sure behind a site's prior, so there every impairment has to gain.
            needed = max(needed, 1) if best.draft.capture.site else needed
            # One frame's hidden symbols show little, so more rests on the screens.
            needed -= best.capture.frames == 1 and not finished
            error += _SLIGHT * float(best.draft.leverage.mean()) * (not finished)
            if gain > (needed * error if settled else _WORTH_REFITTING):
                return trial
            if gain < -error:
                break
        return None

    for _ in range(_ROUNDS * len(hypotheses)):
        if not shown:
            break
        new = [shown.pop(0)] if settled else []
        if not (settled := (trial := better(new or accepted)) is None):
            best, accepted = trial, [each for each in accepted + new if each in trial.model]
            shown = [each for each in hypotheses if each not in best.model and each.screen(best.draft)]
    return best.model


def _fitted(trial: Trial, hypotheses: Collection[Hypothesis]) -> Trial:
    """Alternate between the estimator and the values of ``hypotheses``, until the predicted signal settles."""
    if 0 < len(plain := [each for each in hypotheses if not each.adds_devices]) < len(hypotheses):
        trial = _fitted(trial, plain)
    for _ in range(_ROUNDS if hypotheses else 0):
        before, following = trial.draft, trial.proposing(*hypotheses)
        if following.draft.powers[:, 0].max() > 2 * before.powers[:, 0].max() + 1:  # the values are running away
            break
        trial = following
        moved = abs2(predicted(before.result, before.capture) - predicted(trial.draft.result, trial.draft.capture))
        # The estimate's own error, in the same units, is about the noise times the leverage.
        error = (trial.draft.noise * trial.draft.leverage).flatten() * trial.draft.problem.noise_var
        ratios = moved.mean((1, 2)) / error.clamp_min(1e-300)
        # A site improves by many small steps, and any one frame may still find a hidden device.
        limit = _SETTLED**3 if any(each.is_prior for each in hypotheses) else _SETTLED
        if not (ratios.max() if any(each.per_frame for each in hypotheses) else ratios.median()) > limit:
            break
    return trial


def _tried_frames(capture: Capture) -> int:
    return math.ceil(_TRIED_CHANNELS / (capture.activity_ratio * capture.devices))
