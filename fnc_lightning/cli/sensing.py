"""Commands that place sensors, infer from their readings, and score both."""

from argparse import Namespace
from typing import Any

from fnc_lightning.cli.options import add_command, add_design, add_noise, add_out, count, design_options, noise_of
from fnc_lightning.cli.printing import print_scalars, print_scores, print_table
from fnc_lightning.wording import method_name

__all__ = ["register"]


def register(commands: Any) -> None:
    parser = add_command(commands, "place", _place)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("--sensors", type=count, metavar="K", help="how many; optional with a budget or target error")
    add_noise(parser)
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
    add_noise(parser)
    parser.add_argument("--at", metavar="FILE", help="positions, in place of the training coordinates")
    parser.add_argument("--samples", type=count, default=0, metavar="N", help="joint draws to add")
    parser.add_argument("--sampler", choices=("smc", "langevin"), default="smc")
    parser.add_argument("--chains", type=count, metavar="N", help="default 512, or 2 for langevin")
    parser.add_argument("--step-size", type=float, help="for langevin")
    add_out(parser, "posterior.nc")

    parser = add_command(commands, "evaluate", _evaluate)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("runs", metavar="RUNS", help="runs that the model was not trained on")
    add_noise(parser)
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("--layout", metavar="FILE", help="fixed sensors")
    which.add_argument("--sensors", type=count, metavar="K", help="how many to place")
    parser.add_argument("--design", choices=("batch", "adaptive", "qmc", "random"), default="batch")
    parser.add_argument("--round-size", type=count, default=1, metavar="N", help="sensors at a time, if adaptive")
    parser.add_argument("--cases", type=count, metavar="N", help="use only the first N runs")
    add_out(parser, "scores.json")
    add_design(parser)


def _place(options: Namespace) -> None:
    """Choose where to put sensors."""
    noise = noise_of(options)
    from fnc_lightning.pipeline.model import load

    settings = {name: getattr(options, name) for name in ("readings", "target_error", "design")}
    model = load(options.model)
    layout = model.place(options.sensors, noise, **settings, **design_options(options))
    layout.to_csv(options.out)
    columns = layout.space.coordinate_texts(layout.positions).values()
    rows = zip(range(1, len(layout) + 1), *columns, layout.expected_error[1:])
    title = f"Share of the {layout.goal}'s variance left unexplained: {layout.expected_error[0]:.2g} now, and then:"
    print_table(title, ("sensor", *model.coordinates, "expected error"), rows)
    print(f"Expected information gain: about {layout.information_gain:.1f} nats. Wrote {options.out}")


def _infer(options: Namespace) -> None:
    """Say what readings imply about every variable."""
    noise = noise_of(options)
    from fnc_lightning.io.atomic import write_netcdf
    from fnc_lightning.pipeline.model import load

    settings = {name: getattr(options, name) for name in ("at", "samples", "sampler", "chains", "step_size", "seed")}
    posterior = load(options.model).infer_file(options.readings, noise, **settings)
    write_netcdf(options.out, posterior)
    print_scalars(posterior)
    state = "converged" if posterior.attrs["converged"] else "did not converge"
    print(f"The sampler {state}, with {posterior.attrs['effective_samples']} effective samples. Wrote {options.out}")


def _evaluate(options: Namespace) -> None:
    """Score a layout or a design on runs whose truth is known."""
    noise = noise_of(options)
    from fnc_lightning.io.atomic import write_json
    from fnc_lightning.pipeline.model import load

    settings = {name: getattr(options, name) for name in ("layout", "sensors", "design", "round_size", "cases")}
    model = load(options.model)
    scores = model.evaluate(options.runs, noise, **settings, **design_options(options))
    write_json(options.out, scores)
    print_scores(f"On {scores['cases']} cases, with {scores['sensors']} sensors:", {method_name(model.kind): scores})
    print(f"Wrote {options.out}")
