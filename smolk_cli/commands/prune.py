from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from smolk_cli import options
from smolk_cli.model_options import given, refuse, score_rows
from smolk_cli.output import show

Distance = Literal["euclidean", "cosine", "manhattan", "spectral"]


def command(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A SMoLK segmenter: a checkpoint or a bundled name.")],
    out: Annotated[Path, typer.Option("--out", help="The checkpoint to write.")],
    data: options.Data = "synthetic",
    method: Annotated[
        Literal["activations", "correlated"] | None,
        typer.Option("--method", help="Ours (the default), or the paper's, which --ratios or --distance also selects."),
    ] = None,
    max_dice_drop: Annotated[
        float | None, typer.Option("--max-dice-drop", help="DICE that may be lost on the data; 0.005 with no target.")
    ] = None,
    remove: Annotated[float | None, typer.Option("--remove", help="The share of parameters to remove.")] = None,
    max_cycles: Annotated[
        float | None, typer.Option("--max-cycles", help="Estimated cycles a window, as 10e6.")
    ] = None,
    max_flash_kb: Annotated[float | None, typer.Option("--max-flash-kb", help="Estimated flash, in KB.")] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Estimate cycles and flash for `export --fast`.")] = False,
    ratios: Annotated[
        tuple[float, float, float] | None,
        typer.Option("--ratios", help="The paper's: pairs merged per long, moderate and short kernel (0.35 0 0)."),
    ] = None,
    distance: Annotated[Distance | None, typer.Option("--distance", help="The paper's: how alike is measured.")] = None,
    labels: options.Labels = None,
    rate: options.Rate = None,
    column: options.Column = None,
    invert: options.Invert = False,
    filtered: options.Filtered = None,
    as_json: options.Json = False,
) -> None:
    """Remove kernels from a segmenter, so that it exports smaller and runs faster."""
    from tinyml_smolk.pruning.prune import prune_by_activations, prune_correlated

    shared = given(data=data, fast=fast, labels=labels, rate_hz=rate, column=column, invert=invert)
    shared["filtered"] = filtered
    published = given(ratios=ratios, distance=distance)
    targets = given(max_dice_drop=max_dice_drop, remove=remove, max_cycles=max_cycles)
    if method == "correlated" or (method is None and published):
        refuse("correlated pruning", **targets, max_flash_kb=max_flash_kb)
        result = prune_correlated(model, out, **published, **shared)
    else:
        refuse("pruning by activations", **published)
        flash = None if max_flash_kb is None else max_flash_kb * 1024
        result = prune_by_activations(model, out, max_flash_bytes=flash, **targets, **shared)
    show(result, as_json, f"{result['model']} pruned by the {result['method']} method", _rows(result))


def _rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    before, after = result["before"], result["after"]
    estimate = f"estimate for native int8{' with --fast' if result['fast'] else ''}"
    truth = "their labels" if result["labelled"] else "the original's masks"
    return [
        ("kernels", " -> ".join("+".join(map(str, side["kernels"])) for side in (before, after))),
        ("parameters", f"{before['parameters']:,} -> {after['parameters']:,} ({result['removed']:.1%} removed)"),
        ("cycles", f"{before['cycles'] / 1e6:.2f}M -> {after['cycles'] / 1e6:.2f}M ({estimate})"),
        ("flash", f"{before['flash_bytes'] / 1024:.1f} -> {after['flash_bytes'] / 1024:.1f} KB ({estimate})"),
        ("scored on", f"{result['windows']:,} windows of {result['data']}, against {truth}"),
        *score_rows(before, after),
        ("mask kept", f"{result['agreement']:.1%}"),
        ("written to", str(result["out"])),
    ]
