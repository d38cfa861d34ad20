"""The neural operators beside the coupling, on equal terms: the coupling's training time, at their best size.

python benchmarks/operators.py PROBLEM --out FOLDER [--cases 40] [--designs batch qmc adaptive]
"""

import argparse

from fnc_lightning.io.text import read_json
from fnc_lightning.pipeline.benchmark_table import relative_to, table
from fnc_lightning.pipeline.configs import merge, problem_folder
from fnc_lightning.pipeline.contest import Contest
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.trials import run_trials
from fnc_lightning.surrogates.keys import RESULT
from fnc_lightning.surrogates.storage import MANIFEST, save_surrogate
from fnc_lightning.wording import with_error

SIZES = ((1, 1), (1, 2), (2, 2))  # Factors on the shipped width and modes.
TIMED_STEPS = 60
SAME_PRIOR = {"ebm": {"model": {"init_args": {"learning_rate": 0.0}}}}  # The operators' has no learned correction.


def notes(model):
    return read_json(model / MANIFEST)["notes"]


def trained_for(seconds, recipe, stage, size):
    """A short training shows how many steps fit into that time."""
    config = recipe.config(stage)
    folder = recipe.logs / "operators" / f"{stage}_{size[0]}_{size[1]}"
    own = config["model"]["init_args"]
    network = {"model": {"init_args": {"width": size[0] * own["width"], "modes": size[1] * own["modes"]}}}

    def steps(epochs, count):
        return {"trainer": {"max_epochs": epochs}, "data": {"init_args": {"steps_per_epoch": count}}}

    no_prior = {"model": {"init_args": {"most_components": 1}}}
    timed = recipe.fit(stage, merge(network, no_prior, steps(1, TIMED_STEPS)), folder / "timing")
    epochs = config["trainer"]["max_epochs"]
    count = max(1, round(seconds / notes(timed)["seconds"] * TIMED_STEPS / epochs))
    model = recipe.fit(stage, merge(network, steps(epochs, count)), folder)
    result = notes(model)
    print(f"{stage}, {network['model']['init_args']}: {result['seconds']:.0f} s, held-out {result['score']:.4g}")
    return model


def contenders(recipe):
    coupling = recipe.fit_coupling()
    mixture = recipe.logs / "operators" / "mixture"
    seconds = sum(notes(recipe.logs / stage / RESULT)["seconds"] for stage in recipe.coupling_stages())
    print(f"coupling: {seconds:.0f} s")
    save_surrogate(Contest(recipe).mixture, mixture, {})
    tried = {size: trained_for(seconds, recipe, "fno", size) for size in SIZES}
    size = min(tried, key=lambda size: notes(tried[size])["score"])
    oracle = trained_for(seconds, recipe, "fno_oracle", size)
    return {"coupling": coupling, "mixture": mixture, "fno": tried[size], "oracle": oracle}


def rows(recipe, models, design, cases):
    folder = recipe.logs / "operators" / design
    cells = {name: run_trials(recipe, model, design, cases, folder / name) for name, model in models.items()}
    for name, scores in cells.items():
        groups = [group for group in ("parameter", "solution") if group in scores]
        errors = " / ".join(with_error(scores[group]) for group in groups)
        ratios = " / ".join(with_error(relative_to(scores, cells["coupling"]), group) for group in groups)
        coverage = ", ".join(f"{each['coverage']:.0%}" for each in scores["variables"].values())
        yield name, design, errors, ratios, coverage, scores["unconverged"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem")
    parser.add_argument("--out", required=True)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--designs", nargs="*", default=["batch", "qmc", "adaptive"])
    options = parser.parse_args()
    recipe = Recipe.for_problem(problem_folder(options.problem), options.out, "full", SAME_PRIOR, 1, 0)
    models = contenders(recipe)
    header = ["method", "design", "error", "× coupling", "coverage", "unconverged"]
    for design in options.designs:
        print(table(header, list(rows(recipe, models, design, options.cases))), flush=True)
