"""What a user would write."""

import torch

import unfolded_mm as um


class Prior(torch.nn.Module):
    """Gaussian, with a learned variance."""

    def __init__(self):
        super().__init__()
        self.log_variance = torch.nn.Parameter(torch.tensor(-2.0))

    def forward(self, u, noise):
        variance = self.log_variance.exp()
        gain = variance / (variance + noise)
        llr = u.abs().square().sum(1) * gain / noise - u.shape[1] * torch.log1p(variance / noise)
        return gain[:, None] * u, llr


class Net(um.Estimator):
    """A matched filter with a complex gain, a random start, a tied parameter and dropout."""

    def __init__(self, width=2):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.05j))
        self.detector = torch.nn.Sequential(torch.nn.Linear(1, width), torch.nn.Dropout(0.1), torch.nn.Linear(width, 1))
        self.same_gain = self.gain

    def forward(self, capture):
        assert capture.H is None and capture.s is None
        matched = capture.R @ capture.D.mH / capture.pilot_length
        llr = self.detector(matched.abs().square().mean(1)[..., None])[..., 0]
        return um.Estimate(self.gain * matched, llr > 0, llr)


class Other(um.Estimator):
    pass


class Deeper(um.UnfoldedMM):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.extra = torch.nn.Parameter(torch.rand(3))


class Wrapper(um.Estimator):
    def __init__(self, **settings):
        super().__init__()
        self.inner = um.build_estimator("unfolded", **settings)


def loss(estimate, capture):
    return (estimate.channels - capture.H).abs().square().mean()


def loss_per_frame(estimate, capture):
    return (estimate.channels - capture.H).abs().square().mean((1, 2))


def broken_loss(estimate, capture):
    return 1 / 0
