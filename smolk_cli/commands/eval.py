from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from smolk_cli import options
from smolk_cli.model_options import Smoothing, given, refuse, score_rows, smoothing_samples
from smolk_cli.output import show


def command(
    model: options.ModelOrBundle,
    data: options.Data,
    windows: Annotated[
        int | None, typer.Option("--windows", min=1, help="Score only this many windows or records, evenly spread.")
    ] = None,
    smoothing: Smoothing = None,
    noise: Annotated[bool, typer.Option("--noise", help="Segmenters: also score under rising Gaussian noise.")] = False,
    plot: Annotated[Path | None, typer.Option("--plot", help="Draw --noise's curve as .png, .svg or .pdf.")] = None,
    split: Annotated[str | None, typer.Option("--split", help="Classifiers: all, train, validation or test.")] = None,
    bootstrap: Annotated[
        int | None, typer.Option("--bootstrap", min=0, help="Classifiers: draws for the intervals; 0 for none.")
    ] = None,
    labels: options.Labels = None,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    filtered: options.Filtered = None,
    only: Annotated[
        list[str] | None, typer.Option("--only", help="Score this recording of a collection; may be repeated.")
    ] = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Score a model on labelled data."""
    from exporters.running import evaluate, open_model

    predictor = open_model(model)
    shared = given(limit=windows, labels=labels, rate_hz=rate, column=column, invert=invert, seed=seed)
    if predictor.spec.kind.marks_artifacts:
        refuse("a segmenter", split=split, bootstrap=bootstrap)
        samples = smoothing_samples(smoothing)
        result = evaluate(
            predictor, data, smoothing=samples, noise=noise, plot=plot, only=only or (), filtered=filtered, **shared
        )
        rows = _segmentation_rows(result)
        if plot:
            rows.append(("plot", str(plot)))
    elif predictor.spec.kind.has_classes:
        from smolk_cli.tables.classes import classification_rows

        refuse("a classifier", smoothing=smoothing, noise=noise, plot=plot, only=only, filtered=filtered is not None)
        result = evaluate(predictor, data, **given(split=split, bootstrap=bootstrap), **shared)
        rows = classification_rows(result)
    elif predictor.spec.kind.tracks_rate:
        from smolk_cli.tables.heart_rate import rate_evaluation_rows

        subject = "a heart rate model"
        refuse(subject, smoothing=smoothing, noise=noise, plot=plot, split=split, bootstrap=bootstrap)
        refuse(subject, windows=windows, filtered=filtered is not None)
        result = evaluate(predictor, data, only=only or (), **shared)
        rows = rate_evaluation_rows(result)
    else:
        from smolk_cli.tables.scores import window_score_rows

        subject = f"a {predictor.spec.kind.model_noun}"
        refuse(subject, smoothing=smoothing, noise=noise, plot=plot, only=only, split=split, bootstrap=bootstrap)
        result = evaluate(predictor, data, filtered=filtered, **shared)
        rows = window_score_rows(result)
    show(result, as_json, f"{result['model']} on {result['data']}", rows)


def _segmentation_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [
        ("recordings", f"{result['recordings']:,}, scored whole as `smolk segment` marks them")
        if result["recordings"]
        else ("windows", f"{result['windows']:,}{' synthetic' if result['synthetic'] else ''}"),
        ("smoothing", f"{result['smoothing']} samples" if result["smoothing"] else "none"),
        *score_rows(result),
        *(
            (
                f"noise {point['level']:g} SD",
                "DICE {dice:.3f}, sensitivity {sensitivity:.3f}, specificity {specificity:.3f}".format(**point),
            )
            for point in result.get("noise", [])[0 if result["recordings"] else 1 :]
        ),
    ]
