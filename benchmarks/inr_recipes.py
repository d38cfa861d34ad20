"""How soon the default INR recipe reaches the error that the paper's has after some minutes.

python benchmarks/inr_recipes.py --minutes 10 --out lightning_logs/inr_recipes
"""

import argparse
import time

from fnc_lightning.pipeline.configs import problem_folder
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.storage import read_manifest

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--problem", default="darcy")
parser.add_argument("--minutes", type=float, default=10)
parser.add_argument("--out", default="lightning_logs/inr_recipes")
options = parser.parse_args()


def fit(preset, name, changes):
    recipe = Recipe.for_problem(problem_folder(options.problem), options.out, preset, None, 1, 0)
    recipe.runs.prepare_data()
    started = time.perf_counter()
    manifest = read_manifest(recipe.fit("inr_solution", changes, recipe.logs / name))
    return manifest["notes"], manifest["settings"]["siren"], time.perf_counter() - started


paper, siren, _ = fit(
    "paper", "paper", {"trainer": {"max_time": {"seconds": int(60 * options.minutes)}, "callbacks": None}}
)
print(f"paper: unexplained variance {paper['score']:.4f} after {paper['seconds']:.0f} s of training")
for steps in (25, 50, 100, 200, 400, 800, 1600):
    same_size = {"model": {"init_args": {"latent_size": siren["latent_size"], "bandwidth": 1.0}}}
    short = {"trainer": {"max_epochs": 1, "callbacks": None}, "data": {"init_args": {"steps_per_epoch": steps}}}
    ours, _, in_all = fit("full", f"default_{steps}", same_size | short)
    print(f"default, {steps} steps: {ours['score']:.4f} after {ours['seconds']:.1f} s ({in_all:.0f} s with encoding)")
    if ours["score"] <= paper["score"]:
        print(f"{paper['seconds'] / ours['seconds']:.0f} x sooner")
        break
