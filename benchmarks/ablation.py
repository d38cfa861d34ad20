"""What each default adds: the coupling with one part changed, on the same cases and with its own layout.

python benchmarks/ablation.py PROBLEM --out FOLDER [--variants NAME...] [--design adaptive] [--cases 40] [--seed 0]

With the folder of a finished ``fnc benchmark``, its INRs are reused. Ratios are to the first variant, in pairs.
"""

import argparse

import torch

from fnc_lightning.pipeline.benchmark_table import relative_to
from fnc_lightning.pipeline.configs import problem_folder
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.trials import run_trials
from fnc_lightning.surrogates.storage import load_surrogate
from fnc_lightning.wording import with_error

TRAININGS = {
    "default": {},
    "gated": {"energy": "gated"},
    "no_correction": {"learning_rate": 0.0},
    "one_gaussian": {"most_components": 1},
    "no_residual": {"residual": False},
    "no_shear": {"shear_steps": 0},
}
TRIALS = {
    "pce": {"goal": "joint", "contrastive": {"outer": 50, "contrasts": 50, "random_start": True}},
    "langevin": {"langevin": {"chains": 2, "steps": 1000}},
}


@torch.no_grad()
def gain_in_likelihood(model, recipe):
    """Of the corrected density over its mixture, in nats a run, on runs that tuned neither."""
    coupling = load_surrogate(model)
    prior = coupling.prior
    unseen = coupling.encode(recipe.runs.ensemble.select(recipe.split.unseen))
    normaliser = torch.cat([-prior.correction(prior.base.sample(4096)) for _ in range(16)]).exp().mean().log()
    gains = -prior.correction(unseen) - normaliser
    return f"{gains.mean():.2f} ± {gains.std() / len(gains) ** 0.5:.2f}"


def report(name, recipe, design, cases, first):
    training = TRAININGS.get(name, {})
    model = recipe.fit("ebm", {"model": {"init_args": training}}, recipe.logs / (name if training else "ebm"))
    folder = recipe.logs / "ablation" / design / name
    scores = run_trials(recipe, model, design, cases, folder, **TRIALS.get(name, {}))
    groups = [group for group in ("parameter", "solution") if group in scores]
    errors = " / ".join(with_error(scores[group]) for group in groups)
    ratios = " / ".join(with_error(relative_to(scores, first or scores), group) for group in groups)
    coverage = ", ".join(f"{each['coverage']:.0%}" for each in scores["variables"].values())
    gain = gain_in_likelihood(model, recipe) if name in ("default", "one_gaussian") else "–"
    print(f"{name}: {errors}; ratio {ratios}; coverage {coverage}; {scores['unconverged']} unconverged; gain {gain}")
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem")
    parser.add_argument("--out", required=True)
    parser.add_argument("--variants", nargs="+", choices=[*TRAININGS, *TRIALS], default=[*TRAININGS, *TRIALS])
    parser.add_argument("--design", choices=["batch", "adaptive"], default="batch")
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    recipe = Recipe.for_problem(problem_folder(options.problem), options.out, "full", None, 1, options.seed)
    recipe.data |= {"count": options.runs}
    for stage in recipe.coupling_stages()[:-1]:
        recipe.fit(stage)
    first = report(options.variants[0], recipe, options.design, options.cases, None)
    for name in options.variants[1:]:
        report(name, recipe, options.design, options.cases, first)
