"""Speeds, each beside its reference in the same run. Run it on an idle machine.

python benchmarks/speed.py step
python benchmarks/speed.py posterior MODEL
python benchmarks/speed.py placement MODEL --problem navier_stokes
python benchmarks/speed.py help
"""

import argparse
import statistics
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import torch

from fnc_lightning.inference.langevin import LangevinSampler
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.networks.siren import ModulatedSiren
from fnc_lightning.pipeline.configs import make_datamodule, problem_folder, stage_config
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.latent.likelihood import Likelihood
from fnc_lightning.tasks.bed import BEDModule


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def step(_):
    """One INR training step on 16 runs of 256 points, with 3 x 64 units and 3 inner steps."""
    points = torch.rand(256, 2)
    values = torch.randn(16, 256, 1)

    def plain_decode(siren, codes):
        hidden = points.expand(len(codes), -1, -1)
        for layer, shift in zip(siren.layers, siren.modulation(codes)[:, None].split(siren.width, -1)):
            hidden = torch.sin(siren.frequency * (layer(hidden) + shift))
        return siren.readout(hidden)

    def plain(siren):
        codes = torch.zeros(len(values), siren.latent_size, requires_grad=True)
        for _ in range(3):
            error = (plain_decode(siren, codes) - values).square().mean((1, 2)).sum()
            codes = codes - 0.01 * torch.autograd.grad(error, codes, create_graph=True)[0]
        return plain_decode(siren, codes)

    def ours(siren):
        return siren(siren.encode(points, values), points)

    def train(fit, siren):
        siren.zero_grad()
        (fit(siren) - values).square().mean().backward()

    fixed_rate = ModulatedSiren(2, 1, 16, inner_rate=0.01)
    default = ModulatedSiren(2, 1, 16)
    versions = {
        "plain autograd": (plain, fixed_rate),
        "ours, the same steps": (ours, fixed_rate),
        "ours, Gauss-Newton steps": (ours, default),
    }
    rounds = [{name: timed(lambda each=each: train(*each))[1] for name, each in versions.items()} for _ in range(40)]
    medians = {name: statistics.median(each[name] for each in rounds) for name in versions}
    for name, seconds in medians.items():
        print(f"{name}: {1000 * seconds:.1f} ms, {medians['plain autograd'] / seconds:.2f} x")


def experiment(options, design):
    data = make_datamodule(stage_config(problem_folder(options.problem) / "bed.yaml", "quick"))
    return BEDModule(options.model, design).make_experiment(data)


def posterior(options):
    """Effective samples a second, measured by how the posterior mean varies over repeated runs."""
    trial = experiment(options, "qmc")
    surrogate = trial.planner.surrogate
    readings = trial.readings(0)
    with torch.no_grad():
        likelihood = Likelihood(surrogate, {"solution": readings})
    runs = [
        timed(lambda seed=seed: Posterior(surrogate, Evidence.snapshot(readings), TemperedSampler(), seed))
        for seed in range(12)
    ]
    pooled = torch.cat([each.conditional.latents for each, _ in runs])

    def report(name, draws, seconds):
        errors = torch.stack([each.mean(0) - pooled.mean(0) for each in draws]).square().sum(0) / (len(draws) - 1)
        size = 1 / float((errors / pooled.var(0)).mean())
        print(f"{name}: {seconds:.2f} s, {size:.1f} effective samples, {size / seconds:.1f} a second")

    report("default", [each.conditional.latents for each, _ in runs], statistics.median(seconds for _, seconds in runs))
    for step_size in (1e-3, 3e-3, 1e-2):
        sampler = LangevinSampler(step_size=step_size)
        chains = [
            timed(lambda seed=seed, sampler=sampler: sampler(likelihood, torch.Generator().manual_seed(seed)))
            for seed in range(3)
        ]
        report(
            f"Langevin, step {step_size:g}", [each.latents for each, _ in chains], min(seconds for _, seconds in chains)
        )


def placement(options):
    """The problem's sensors, placed and read once."""
    for design in ("batch", "adaptive"):
        trial = experiment(options, design)
        _, seconds = timed(lambda trial=trial: replace(trial).readings(0))
        print(f"{trial.sensors} sensors, {design}: {seconds:.1f} s")


def show_help(_):
    command = [Path(sys.executable).with_name("fnc"), "--help"]
    print(f"fnc --help: {min(timed(lambda: subprocess.run(command, capture_output=True))[1] for _ in range(5)):.2f} s")


if __name__ == "__main__":
    benchmarks = {"step": step, "posterior": posterior, "placement": placement, "help": show_help}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("model", nargs="?", help="a coupling of the problem")
    parser.add_argument("--problem", default="darcy")
    options = parser.parse_args()
    benchmarks[options.benchmark](options)
