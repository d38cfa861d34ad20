"""Commands that place sensors, infer from their readings, and score both."""

from argparse import Namespace
from typing import Any

from fnc_lightning.cli.options import (
    add_command,
    add_design,
    add_goal,
    add_out,
    add_sensor,
    count,
    design_options,
    noise_of,
)
from fnc_lightning.cli.printing import print_scalars, print_scores, print_table
from fnc_lightning.wording import goal_phrase, method_name, with_error

__all__ = ["register"]


def register(commands: Any) -> None:
    parser = add_command(commands, "place", _place)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("--sensors", type=count, metavar="K", help="how many; optional with a budget or target error")
    add_sensor(parser)
    parser.add_argument("--readings", metavar="FILE", help="readings so far, to continue a campaign from")
    parser.add_argument(
        "--target-error", type=float, metavar="E", help="as few sensors as leave this share unexplained"
    )
    parser.add_argument("--design", choices=("batch", "qmc", "random"), default="batch")
    add_out(parser, "sensors.csv")
    add_design(parser)

    parser = add_command(commands, "infer", _infer)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("readings", metavar="READINGS")
    add_sensor(parser)
    parser.add_argument("--at", metavar="FILE", help="positions, in place of the training coordinates")
    parser.add_argument("--samples", type=count, default=0, metavar="N", help="joint draws to add")
    parser.add_argument("--sampler", choices=("smc", "langevin"), default="smc")
    parser.add_argument(
        "--chains", type=count, metavar="N", help="default 512, 128 for over 50 cases, or 2 for langevin"
    )
    parser.add_argument("--step-size", type=float, help="for langevin")
    add_out(parser, "posterior.nc")

    parser = add_command(commands, "evaluate", _evaluate)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("runs", metavar="RUNS", help="runs that the model was not trained on")
    add_sensor(parser)
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--layout", metavar="FILE", help="fixed sensors")
    which.add_argument("--sensors", type=count, metavar="K", help="how many to place")
    parser.add_argument("--design", choices=("batch", "adaptive", "qmc", "random"), default="batch")
    parser.add_argument("--round-size", type=count, default=1, metavar="N", help="sensors at a time, if adaptive")
    parser.add_argument("--cases", type=count, metavar="N", help="use only the first N runs")
    add_out(parser, "scores.json")
    add_design(parser)

    parser = add_command(commands, "worth", _worth)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("--layout", required=True, metavar="FILE", help="the sensors")
    add_sensor(parser)
    add_out(parser, "worth.csv")
    add_goal(parser)


def _place(options: Namespace) -> None:
    """Choose where to put sensors."""
    noise = noise_of(options)
    from fnc_lightning.io.layout_files import check_output, place_texts
    from fnc_lightning.pipeline.model import load, space_of

    settings = {name: getattr(options, name) for name in ("readings", "target_error", "design")}
    model = load(options.model, options.accelerator)
    check_output(options.out, space_of(model))
    layout = model.place(options.sensors, noise, **settings, **design_options(options))
    layout.save(options.out)
    columns = place_texts(layout.sites.positions, layout.space)
    rows = zip(range(1, len(layout) + 1), *columns.values(), layout.expected_error[1:])
    title = f"{_left(layout.goal)}: {layout.expected_error[0]:.2g} now, and then:"
    print_table(title, ("sensor", *columns, "expected error"), rows)
    if layout.goal == "detection":
        time = "" if layout.detection_time is None else f", at a mean time of {layout.detection_time:.3g}"
        print(f"They detect {1 - layout.expected_error[-1]:.1%} of the model's runs{time}. Wrote {options.out}")
    else:
        print(f"Expected information gain: about {layout.information_gain:.1f} nats. Wrote {options.out}")


def _left(goal: str) -> str:
    return (
        "Share of events missed"
        if goal == "detection"
        else f"Share of the variance of {goal_phrase(goal)} left unexplained"
    )


def _worth(options: Namespace) -> None:
    """Say what each sensor of a network adds, and so which could go."""
    noise = noise_of(options)
    from fnc_lightning.io.layout_files import check_output, write_table
    from fnc_lightning.pipeline.model import load

    check_output(options.out)
    table = load(options.model, options.accelerator).worth(options.layout, noise, **design_options(options))
    write_table(options.out, table)
    ordered = table.sort_values("error_without")
    title = f"{_left(table.attrs['goal'])}: {table.attrs['error']:.3g} with all. The least missed come first:"
    print_table(title, ("row", *table.columns), [(index + 1, *row) for index, *row in ordered.itertuples()])
    print(f"Two sensors may each be spare and yet not both, so take one away at a time. Wrote {options.out}")


def _infer(options: Namespace) -> None:
    """Say what readings imply about every variable."""
    noise = noise_of(options)
    from fnc_lightning.io.atomic import write_netcdf
    from fnc_lightning.io.layout_files import check_output
    from fnc_lightning.pipeline.model import is_sampled, load

    settings = {name: getattr(options, name) for name in ("at", "samples", "sampler", "chains", "step_size")}
    model = load(options.model, options.accelerator)
    check_output(options.out)
    posterior = model.infer_file(options.readings, noise, **settings, **design_options(options))
    write_netcdf(options.out, posterior)
    print_scalars(posterior)
    if is_sampled(model) or not posterior.attrs["converged"]:
        state = "converged" if posterior.attrs["converged"] else "did not converge"
        print(f"The sampler {state}, with {posterior.attrs['effective_samples']} effective samples.")
    print(f"Wrote {options.out}")


def _evaluate(options: Namespace) -> None:
    """Score a layout or a design on runs whose truth is known."""
    noise = noise_of(options)
    from fnc_lightning.io.atomic import write_json
    from fnc_lightning.io.layout_files import check_output
    from fnc_lightning.pipeline.model import load

    settings = {name: getattr(options, name) for name in ("layout", "sensors", "design", "round_size", "cases")}
    model = load(options.model, options.accelerator)
    check_output(options.out)
    scores = model.evaluate(options.runs, noise, **settings, **design_options(options))
    write_json(options.out, scores)
    if scores["variables"]:
        windows = f" in {scores['windows']} windows" * (scores["windows"] > 1)
        title = f"On {scores['cases']} cases, with {scores['sensors']} sensors{windows}:"
        print_scores(title, {method_name(model.kind): scores})
    if detection := scores.get("detection"):
        time = "" if detection["mean_time"] is None else f", at a mean time of {with_error(detection, 'mean_time')}"
        print(f"Share of the {scores['cases']} events detected: {with_error(detection, 'share')}{time}.")
    print(f"Wrote {options.out}")
