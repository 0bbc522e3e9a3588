from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import typer

from smolk_cli import options
from smolk_cli.model_options import Smoothing, given, refuse, score_rows, smoothing_samples
from smolk_cli.output import show

Architecture = Literal[
    "smolk-live", "smolk-motion", "smolk-segmenter", "smolk-classifier", "ecgencode-1", "ecgencode-2"
]


def command(
    architecture: Annotated[
        Architecture,
        typer.Argument(metavar="ARCH", help=f"One of {', '.join(get_args(Architecture))}."),
    ],
    data: options.Data,
    out: Annotated[Path, typer.Option("--out", help="The checkpoint to write.")],
    start: Annotated[
        str | None, typer.Option("--from", help="Fine-tune this model: ppg-live, ppg-motion, or one like them.")
    ] = None,
    hold_out: Annotated[
        float | None,
        typer.Option(
            "--hold-out", help="Tuning ppg-live: the share of labels kept apart to score on; 0.25 if left out."
        ),
    ] = None,
    pulses: Annotated[
        list[Path] | None,
        typer.Option("--pulses", help="Segmenters: mostly clean recordings, which need no labels; may be repeated."),
    ] = None,
    also: Annotated[
        list[Path] | None,
        typer.Option("--also", help="For smolk-motion: more data, as from another sensor; may be repeated."),
    ] = None,
    leave_out: Annotated[
        list[str] | None,
        typer.Option("--leave-out", help="PPG: recordings of a collection to do without, with commas between."),
    ] = None,
    size: Annotated[
        Literal["small", "medium", "large"] | None,
        typer.Option("--size", help="For SMoLK: 12, 72 (the default) or 384 kernels."),
    ] = None,
    recipe: Annotated[
        Literal["default", "paper"], typer.Option("--recipe", help="Ours, with augmentation, or the paper's.")
    ] = "default",
    steps: Annotated[
        int | None, typer.Option("--steps", min=1, help="Optimiser steps; the recipe's if left out.")
    ] = None,
    seed: options.Seed = 0,
    device: Annotated[str, typer.Option("--device", help="cpu, a GPU such as cuda or mps, or auto.")] = "cpu",
    smoothing: Smoothing = None,
    classes: Annotated[str | None, typer.Option("--classes", help="Classifiers: names, with commas between.")] = None,
    activation: Annotated[
        Literal["relu", "leaky-relu"] | None, typer.Option("--activation", help="For smolk-classifier.")
    ] = None,
    folds: Annotated[int | None, typer.Option("--folds", min=2, help="Classifiers: also cross-validate.")] = None,
    labels: options.Labels = None,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    filtered: options.Filtered = None,
    as_json: options.Json = False,
) -> None:
    """Train a model. After Ctrl-C, the same command continues where it stopped."""
    from smolk_cli.tables.classes import classification_rows
    from smolk_cli.tables.heart_rate import motion_training_rows
    from tinyml_smolk.training.architectures import train

    shared = given(steps=steps, seed=seed, device=device, labels=labels, rate_hz=rate, column=column, invert=invert)
    left_out = [name.strip() for names in leave_out or () for name in names.split(",")]
    ppg: dict[str, Any] = {"pulses": pulses or (), "leave_out": left_out, "filtered": filtered}
    if architecture != "smolk-live":
        refuse(architecture, hold_out=hold_out)
    if architecture != "smolk-motion":
        refuse(architecture, also=also)
    if architecture not in ("smolk-live", "smolk-motion"):
        refuse(architecture, **{"from": start})
        shared |= given(size=size, recipe=recipe)
    else:
        refuse(architecture, size=size, recipe=recipe != "default", smoothing=smoothing)
    describe: Callable[[Mapping[str, Any]], list[tuple[str, str]]]
    if architecture == "smolk-motion":
        refuse(architecture, classes=classes, activation=activation, folds=folds)
        refuse(architecture, pulses=pulses, filtered=filtered is not None)
        own, describe = given(start=start, also=also, leave_out=left_out), motion_training_rows
    elif architecture in ("smolk-live", "smolk-segmenter"):
        refuse(architecture, classes=classes, activation=activation, folds=folds)
        own = given(start=start, hold_out=hold_out, smoothing=smoothing_samples(smoothing)) | ppg
        describe = _segmenter_rows
    else:
        refuse(architecture, smoothing=smoothing, pulses=pulses, leave_out=leave_out, filtered=filtered is not None)
        names = None if classes is None else [name.strip() for name in classes.split(",")]
        own, describe = given(classes=names, activation=activation, folds=folds), classification_rows
    result = train(architecture, data, out, **own, **shared)
    show(result, as_json, f"{architecture} trained on {data}", describe(result))


def _segmenter_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = [
        ("model", f"{result['size']}, {result['parameters']:,} parameters"),
        ("trained", f"{result['steps']:,} steps, {result['recipe']} recipe, seed {result['seed']}"),
        ("windows", f"{result['windows']:,}{' synthetic' if result['synthetic'] else ''}"),
        ("recordings", f"{len(result['recordings']):,} labelled, {len(result['pulses']):,} of clean pulse"),
        ("written to", str(result["out"])),
    ]
    if apart := result.get("held_out"):
        rows.append(("scored on", f"{apart['seconds']:,.0f} s of labels that were kept apart, before -> after"))
        rows += score_rows(apart["before"], apart["after"])
    else:
        rows.append(("scored on", "its training data; run `smolk eval` on other subjects"))
        rows += score_rows(*(result[key] for key in ("starting_scores", "training_scores") if key in result))
    if synthetic := result.get("on_synthetic"):
        before, after = synthetic["before"]["dice"], synthetic["after"]["dice"]
        rows.append(("synthetic PPG", f"DICE {before:.3f} -> {after:.3f}; a fall means that it has forgotten"))
    return rows
