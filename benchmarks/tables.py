"""The tables of docs/reference/benchmarks.md. A figure that was not measured leaves its cell empty."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs/reference/benchmarks.md"

Row = dict[str, Any]
Cells = dict[str, str]


def fill_tables(page: str, rows: list[Row]) -> str:
    """Each table goes between `<!-- its name -->` and `<!-- end of table -->`."""
    bundled, general = [row for row in rows if row["scores"]], [row for row in rows if not row["scores"]]
    tables: dict[str, tuple[Callable[[Row], Cells], list[Row]]] = {
        "speed": (_speed, bundled),
        "memory": (_memory, [row for row in rows if not row["fast"]]),
        "agreement": (_agreement, bundled),
        "general": (_general, general),
        "rivals": (_rivals, [row for row in rows if row.get("bakenn") or row.get("stock_route")]),
    }
    for name, (cells, chosen) in tables.items():
        page = fill_table(page, name, [cells(row) for row in chosen])
    return page


def fill_table(page: str, name: str, rows: list[Cells]) -> str:
    space = re.search(rf"<!-- {name} -->\n(.*?)<!-- end of table -->", page, re.DOTALL)
    if space is None:
        raise ValueError(f"The page has no place for the table {name!r}.")
    return page[: space.start(1)] + markdown(rows) + page[space.end(1) :]


def markdown(rows: list[Cells]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _speed(row: Row) -> Cells:
    return {
        **_names(row),
        "`native`": millions(_figure(row, "native", "cycles")),
        "ms": _shown(_figure(row, "native", "latency_ms"), "{:,.1f}"),
        "whole pipeline": millions(_figure(row, "native", "pipeline_cycles")),
        "`tflm`": millions(_figure(row, "tuned", "cycles")),
        "stock kernels": millions(_figure(row, "stock", "cycles")),
    }


def _memory(row: Row) -> Cells:
    sizes = {"model": "ram_bytes", "firmware": "firmware_ram_bytes", "flash": "flash_bytes"}
    return {
        **_names(row),
        **{
            f"`{engine}` {label}": _kilobytes(_figure(row, build, key))
            for engine, build in (("native", "native"), ("tflm", "tuned"))
            for label, key in sizes.items()
        },
    }


def _agreement(row: Row) -> Cells:
    scores = row["scores"]
    return {
        **_names(row),
        "windows": str(scores["windows"]),
        "agreement": f"{scores['agreement']:.1%}",
        "change of score": f"{_change(scores['value'], scores['float'])} {scores['name']}",
    }


def _general(row: Row) -> Cells:
    builds = {"`native`": "native", "`tflm`": "tuned", "one-line resolver": "plain", "stock kernels": "stock"}
    return {
        "model": f"`{row['model']}`",
        "MACs": millions(row["macs"]),
        **{heading: millions(_with_waits(row, build)) for heading, build in builds.items()},
    }


def _rivals(row: Row) -> Cells:
    bakenn, route = row.get("bakenn") or {}, row.get("stock_route") or {}
    ours, theirs = _figure(row, "native", "cycles"), bakenn.get("cycles")
    if "refused" in bakenn:
        output = "refused: " + bakenn["refused"].replace("|", "\\|")
    elif "dice" in bakenn:
        output = f"{_change(bakenn['dice'], row['scores']['float'])} DICE"
    else:
        output = {True: "TFLite Micro's bytes", False: "other bytes", None: ""}[bakenn.get("bit_exact")]
    return {
        "model": f"`{row['model']}`",
        "usual route": millions(route.get("cycles")),
        "usual / `native`": _ratio(route.get("cycles"), ours),
        "its arena, KB": _kilobytes(route.get("arena_bytes")) + ("" if route.get("fits", True) else ", no fit"),
        "bakenn": millions(theirs),
        "bakenn / `native`": _ratio(theirs, ours),
        "its RAM, KB": _kilobytes(bakenn.get("ram_bytes")),
        "its output": output,
    }


def _names(row: Row) -> Cells:
    return {
        "model": f"`{row['model']}`",
        "export": row["precision"] + (f", fast ({row['factor']})" if row["fast"] else ""),
    }


def _figure(row: Row, build: str, key: str) -> float | None:
    return (row.get(build) or {}).get(key)


def _with_waits(row: Row, build: str) -> float | None:
    return row[build]["cycles"] + row[build]["wait_cycles"] if row.get(build) else None


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else form.format(value)


def millions(count: float | None) -> str:
    return "" if count is None else f"{count / 1e6:,.{3 if count < 1e6 else 2}f}M"


def _kilobytes(size: float | None) -> str:
    return "" if size is None else f"{size / 1024:.1f}"


def _ratio(first: float | None, second: float | None) -> str:
    return f"{first / second:.1f}" if first and second else ""


def _change(value: float, original: float) -> str:
    return f"{round(value - original, 4) + 0.0:+.4f}"  # adding 0.0 takes the sign from a negative zero
