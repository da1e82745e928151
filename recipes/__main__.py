"""python -m recipes OUT.safetensors: trains the covariance layers of the shipped ``unfolded_plus`` from scratch.

The other layers keep their shipped weights. The prior is first trained as a denoiser, and then in the stack.
"""

import argparse

import torch
from tqdm import tqdm

import unfolded_mm as um
from recipes.denoiser import banks, chosen, denoising_loss
from recipes.soap import descend
from recipes.stack import loss_at, point_of
from unfolded_mm.estimators.unfolded.covariance_layers import CovarianceLayers
from unfolded_mm.operations import kernels
from unfolded_mm.simulation.seeds import generator

# Each point of the second stage is used about this often.
_REUSE = 3


def as_denoiser(layers: CovarianceLayers, steps: int) -> None:
    channels, rng = banks(), generator("covariance prior", "denoiser")
    with tqdm(desc="as a denoiser", total=steps) as bar:
        descend(
            [(layers.prior, 1e-2)], lambda: denoising_loss(layers.prior, chosen(rng, channels), rng), steps, bar.update
        )


def in_the_stack(network: um.UnfoldedMM, steps: int) -> None:
    detector, rng = um.build_estimator("unfolded_plus", covariance_layers=0), generator("covariance prior", "stack")
    points = [point_of(rng, detector) for _ in tqdm(range(steps // _REUSE + 1), desc="frames")]
    layers = network.covariance
    rates = [(layers.prior, 1e-3), *((step, 3e-2) for step in (layers.refining, layers.alike, layers.alone))]
    with tqdm(desc="in the stack", total=steps) as bar:
        descend(rates, lambda: loss_at(network, points[rng.integers(len(points))]), steps, bar.update)


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes", description=__doc__)
    parser.add_argument("out", help="the weight file to write")
    parser.add_argument("--steps", nargs=2, type=int, default=(14000, 6000), help="of each stage; 0 0 is untrained")
    options = parser.parse_args()
    torch.set_num_threads(1)  # the operations are too small to share out
    model = um.build_estimator("unfolded_plus")
    model.network.covariance = CovarianceLayers()
    with kernels.allowed(True):
        if options.steps[0]:
            as_denoiser(model.network.covariance, options.steps[0])
        if options.steps[1]:
            in_the_stack(model.network, options.steps[1])
    um.save_weights(model, options.out)


if __name__ == "__main__":
    main()
