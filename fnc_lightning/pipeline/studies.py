"""The paper's studies: of the latent size, the amount of data, and the number of sensors."""

from collections.abc import Sequence
from typing import Any

from fnc_lightning.io.atomic import write_json, write_text
from fnc_lightning.pipeline.benchmark_table import table
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.trials import run_trials
from fnc_lightning.report.studies import plot_study, save_figure
from fnc_lightning.surrogates.storage import read_manifest

__all__ = ["data_share", "latent_size", "sensor_count"]

Rows = list[dict[str, Any]]


def latent_size(recipe: Recipe, sizes: Sequence[int], threshold: float) -> Rows:
    """The INRs' held-out errors at each size. Chosen is the smallest whose relative error is under the threshold."""
    rows = []
    for stage in recipe.coupling_stages()[:-1]:
        own = [
            {"latent_size": size} | _fit(recipe, stage, f"size_{size}", {"model": {"init_args": {"latent_size": size}}})
            for size in sorted(set(sizes))
        ]
        chosen = next((row for row in own if row["relative_error"] < threshold), None)
        rows += [row | {"chosen": row is chosen} for row in own]
    return _written(recipe, rows, "field", "latent_size", ["relative_error", "unexplained_variance"])


def data_share(recipe: Recipe, shares: Sequence[float], tolerance: float) -> Rows:
    """Train on growing shares of the runs, until the held-out error falls by less than this fraction."""
    rows = []
    for stage in recipe.coupling_stages()[:-1]:
        own: Rows = []
        for share in sorted(set(shares)):
            own.append(
                {"share": share}
                | _fit(recipe, stage, f"share_{share:g}", {"data": {"init_args": {"share": share}}})
                | {"settled": False}
            )
            if len(own) > 1 and own[-1]["relative_error"] > (1 - tolerance) * own[-2]["relative_error"]:
                own[-2]["settled"] = True
                break
        rows += own
    return _written(recipe, rows, "field", "share", ["relative_error", "seconds"])


def sensor_count(recipe: Recipe, cases: int) -> Rows:
    """The posterior's error after each sensor, placed adaptively and by quasi-Monte Carlo."""
    model = [recipe.fit(stage) for stage in recipe.coupling_stages()][-1]
    rows = []
    for design in ("adaptive", "qmc"):
        curve = run_trials(recipe, model, design, cases, recipe.logs / f"curve_{design}", curve=True)["curve"]
        rows += [
            {"sensors": count, "of": f"{group}, {design}"}
            | {
                name: scores[group][name]
                for name in ("unexplained_variance", "unexplained_variance_se", "relative_error")
            }
            for group in ("parameter", "solution")
            for count, scores in enumerate(curve)
            if group in scores
        ]
    return _written(recipe, rows, "of", "sensors", ["unexplained_variance", "relative_error"])


def _fit(recipe: Recipe, stage: str, name: str, changes: dict[str, Any]) -> dict[str, Any]:
    notes = read_manifest(recipe.fit(stage, changes, recipe.logs / name / stage))["notes"]
    scores = {
        "relative_error": notes["relative_error"],
        "unexplained_variance": notes["score"],
        "seconds": notes["seconds"],
    }
    return {"field": stage.removeprefix("inr_"), **scores}


def _written(recipe: Recipe, rows: Rows, line: str, across: str, scores: list[str]) -> Rows:
    write_json(recipe.logs / f"{across}.json", {"format_version": 1, "problem": recipe.configs.name, "rows": rows})
    cells = [[f"{value:.3g}" if isinstance(value, float) else value for value in row.values()] for row in rows]
    write_text(recipe.logs / f"{across}.md", table(list(rows[0]), cells))
    save_figure(plot_study(rows, line, across, scores), recipe.logs / f"{across}.png")
    return rows
