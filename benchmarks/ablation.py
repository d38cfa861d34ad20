"""What each default adds: the coupling with one of them taken away, on the same cases and with its own batch layout.

python benchmarks/ablation.py plume --out lightning_logs/plume-full

With the folder of a finished ``fnc benchmark``, its INRs are reused. The paper's preset gets the default's time.
"""

import argparse

from fnc_lightning.pipeline.configs import problem_folder
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.trials import run_trials
from fnc_lightning.surrogates.storage import read_manifest
from fnc_lightning.wording import with_error

PAPER_DESIGN = {"goal": "joint", "contrastive": {"outer": 50, "contrasts": 50, "random_start": True}}
PAPER_PARTS = {
    "the paper's design: PCE with L = 50": PAPER_DESIGN,
    "the paper's sampler: Langevin from noise": {"langevin": {"chains": 2, "steps": 1000}},
}
WITHOUT = {
    "no residual": {"residual": False},
    "no shear": {"shear_steps": 0},
    "one Gaussian under the correction": {"most_components": 1},
    "no correction": {"learning_rate": 0.0},
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("problem")
parser.add_argument("--out", required=True)
parser.add_argument("--cases", type=int, default=40)
parser.add_argument("--no-paper", action="store_true", help="leave out the paper's rows, which are the slow ones")
options = parser.parse_args()
recipe = Recipe.for_problem(problem_folder(options.problem), options.out, "full", None, 1, 0)


def report(name, stages, model, **trial):
    folder = recipe.logs / "ablation" / "".join(letter if letter.isalnum() else "_" for letter in name)
    scores = run_trials(stages, model, "batch", options.cases, folder, **trial)
    cells = [with_error(scores[group]) for group in ("parameter", "solution") if group in scores]
    coverage = ", ".join(f"{each['coverage']:.0%}" for each in scores["variables"].values())
    print(f"| {name} | {' | '.join(cells)} | {coverage} | {scores['unconverged']} |", flush=True)


results = {stage: recipe.fit(stage) for stage in recipe.coupling_stages()}
report("the default", recipe, results["ebm"])

if not options.no_paper:
    paper = Recipe(recipe.configs, recipe.logs / "paper", "paper", recipe.data)
    # Pilots, encoding and the fits outside the training loops take about as long again as the loops.
    seconds = 2 * sum(read_manifest(folder)["notes"]["seconds"] for folder in results.values()) / len(results)
    model = [paper.fit(stage, {"trainer": {"max_time": {"seconds": int(seconds)}}}) for stage in results][-1]
    report(f"the paper's preset, {seconds:.0f} s a stage", paper, model)
    for name, trial in PAPER_PARTS.items():
        report(name, recipe, results["ebm"], **trial)

for number, (name, ebm) in enumerate(WITHOUT.items()):
    report(name, recipe, recipe.fit("ebm", {"model": {"init_args": ebm}}, recipe.logs / f"ebm_{number}"))
