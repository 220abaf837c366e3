"""The training loop: Muon on the convolutions and Adam on the rest, in bfloat16 on one thread."""

import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pipelines.train_learned.network import Network, folded
from pipelines.train_learned.scenes import EDGE
from tiledenoise.kernels.network.features import ZERO

INPUT_SCALE = 1 / 16
"""From the features' bytes to the network's input."""
_RATE, _ADAM_RATE, _DECAY, _MOMENTUM = 0.006, 0.001, 0.02, 0.93
_WARM_UP, _COOLING = 100, 0.6
_EARLY_EDGE, _LATE = 56, 0.3


def batch(examples: np.ndarray, picks: np.ndarray, edge: int, rng: np.random.Generator) -> tuple[Tensor, ...]:
    """Features, conditions, changes and weights of random crops, each turned, mirrored or negated."""
    features, changes = [], []
    for pick in picks:
        y, x = rng.integers(EDGE - edge + 1, size=2)
        down, right, turn = rng.choice((-1, 1), 3)
        for crops, planes in (
            (features, examples["features"].view("u4")[..., 0]),
            (changes, examples["change"]),
        ):
            crop = planes[pick, y : y + edge, x : x + edge][::down, ::right]
            crops.append(crop.T if turn < 0 else crop)
    signs = torch.tensor(rng.choice((-1.0, 1.0), (len(picks), 1, 1, 1)), dtype=torch.float32)
    cells = folded(torch.from_numpy(np.array(features, order="C")[..., None].view("u1")))
    # Dividing by the pilot's error makes a decibel count alike in every scene.
    weights = 0.15 / (examples["error"][picks] + 0.04)
    return (
        (cells.float() - ZERO) * (signs * INPUT_SCALE),
        torch.from_numpy(examples["conditions"][picks]),
        folded(torch.from_numpy(np.array(changes, order="C")[..., None])).float() * signs,
        torch.from_numpy(weights)[:, None, None, None],
    )


def _orthogonal(matrices: Tensor) -> Tensor:
    """Muon's Newton-Schulz iteration (Jordan et al.), which brings every singular value near 1."""
    x = (matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)).bfloat16()
    for _ in range(4):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


def _rows(weight: Tensor) -> Tensor:
    """A view of a convolution's weights, with a row for each output channel."""
    return weight.permute(0, 2, 3, 1).view(len(weight), -1)


@torch.no_grad()
def _muon(groups: list[list[Tensor]], momenta: list[Tensor], rate: float) -> None:
    for group, momentum in zip(groups, momenta, strict=True):
        gradient = torch.stack([_rows(weight.grad) for weight in group])
        momentum.lerp_(gradient, 1 - _MOMENTUM)
        for weight, step in zip(group, _orthogonal(gradient.lerp_(momentum, _MOMENTUM)), strict=True):
            _rows(weight).mul_(1 - rate * _DECAY).sub_(step, alpha=rate)


def usable(name: str, examples: np.ndarray) -> np.ndarray:
    """The examples that a network learns from. The small one only ever follows `nlm`."""
    return np.flatnonzero((examples["conditions"][:, 0] == 0) | (name == "large"))


class Course(NamedTuple):
    """One rise and fall of the learning rate."""

    name: str
    steps: int
    late_edge: int
    """Late crops are larger, so that more of their pixels are out of the border's reach."""
    plain_from: int
    """The step at which the plain scenes join the others."""


def fit(
    network: Network, course: Course, examples: np.ndarray, plain: int, checkpoint: Path, seed: int
) -> None:
    """Train a network, or carry on from a checkpoint. The last `plain` examples are the plain ones."""
    name, steps = course.name, course.steps
    by_shape: dict[tuple[int, ...], list[Tensor]] = {}
    others = []
    for key, values in network.named_parameters():
        by_muon = values.ndim == 4 and not key.startswith("tail")
        (by_shape.setdefault(values.shape, []) if by_muon else others).append(values)
    groups = list(by_shape.values())
    momenta = [torch.zeros(len(group), *_rows(group[0]).shape) for group in groups]
    adam, done = torch.optim.Adam(others, betas=(0.9, 0.99), fused=True), 0
    if checkpoint.exists():
        weights, moments, momenta, done = torch.load(checkpoint)
        network.load_state_dict(weights)
        adam.load_state_dict(moments)

    choices, errors = usable(name, examples), np.zeros(2)
    early = choices[choices < len(examples) - plain]
    for step in range(done, steps):
        rng = np.random.default_rng([seed, step])
        left = 1 - step / steps
        rate = min((step + 1) / _WARM_UP, 1, left / _COOLING)
        picks = rng.choice(choices if step >= course.plain_from else early, 8)
        edge = _EARLY_EDGE if left > _LATE else course.late_edge
        features, conditions, changes, weights = batch(examples, picks, edge, rng)
        with torch.autocast("cpu", torch.bfloat16):
            found = network(features, conditions)
        loss = (weights * (found.float() - changes).square()).mean()
        network.zero_grad()
        loss.backward()
        _muon(groups, momenta, rate * _RATE)
        adam.param_groups[0]["lr"] = rate * _ADAM_RATE
        adam.step()
        errors += loss.item(), (weights * changes.square()).mean().item()
        if (step + 1) % 500 == 0 or step + 1 == steps:
            torch.save(
                (network.state_dict(), adam.state_dict(), momenta, step + 1), checkpoint.with_suffix(".new")
            )
            checkpoint.with_suffix(".new").replace(checkpoint)
            gain, errors = 10 * np.log10(errors[1] / errors[0]), np.zeros(2)
            print(
                f"{name} {step + 1}: {gain:.3f} dB on the pilot, {time.process_time():.0f} s", file=sys.stderr
            )
