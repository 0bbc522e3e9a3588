"""What was understood of a recording or a model."""

from typing import TYPE_CHECKING

from exporters.assumptions import assumption_rows
from tinyml_smolk.recordings.results import InspectedClock, InspectedColumn, Inspection

if TYPE_CHECKING:
    from exporters.frontends.contents import InspectedPort
    from exporters.model_inspection import ModelInspection

_SHOWN_COLUMNS, _SHOWN_GAPS = 40, 8
_KINDS = {"number": "numbers", "stamp": "dates or times", "text": "text", "empty": "empty"}


def inspection_rows(result: Inspection) -> list[tuple[str, str]]:
    columns = result["columns"]
    shown = [each for each in columns if each["number"] <= _SHOWN_COLUMNS or each["role"] in ("signal", "clock")]
    rows = [("format", result["format"]), *((f"column {each['number']}", _column(each)) for each in shown)]
    if len(columns) > len(shown):
        rows.append(("", f"and {len(columns) - len(shown):,} more; --json gives all"))
    rows += [("clock" if clock["chosen"] else "not the clock", _clock(clock)) for clock in result["clocks"]]
    if result["rate_hz"]:
        if not result["clock"]:
            rows.append(("clock", "none, so the rows are taken as evenly spaced"))
        rows += [
            ("rate", f"{result['rate_hz']:g} Hz from {result['rate_from']}"),
            ("length", f"{result['seconds']:,.2f} s, {result['samples']:,} samples"),
            ("gaps", _gaps(result["gaps"])),
        ]
    rows += [("note", line) for line in result["notes"]]
    return rows + ([("plot", result["plot"])] if result["plot"] else [])


def _column(column: InspectedColumn) -> str:
    holds = _KINDS[column["kind"]] + (f" in {column['unit']}" if column["unit"] else "")
    role = {"signal": "; the signal", "clock": "; the clock", "possible signal": "; could be a signal"}
    return f"{column['name'] or 'no name'}: {holds}{role.get(column['role'], '')}"


def _clock(clock: InspectedClock) -> str:
    rate = f", {clock['rate_hz']:g} Hz" if clock["rate_hz"] else ""
    return f"column {clock['column']}{rate}, score {clock['score']}: {'; '.join(clock['reasons'])}"


def _gaps(gaps: list[list[float]]) -> str:
    if not gaps:
        return "none"
    first = ", ".join(f"{start:.2f}-{end:.2f}" for start, end in gaps[:_SHOWN_GAPS])
    total = sum(end - start for start, end in gaps)
    return f"{len(gaps):,}, {total:,.2f} s in all, at {first} s" + (", ..." if len(gaps) > _SHOWN_GAPS else "")


def model_rows(result: "ModelInspection") -> list[tuple[str, str]]:
    rows = [("format", result["format"])]
    rows += [("input", _port(port)) for port in result["inputs"]]
    rows += [("output", _port(port)) for port in result["outputs"]]
    if counts := result["operator_counts"]:
        rows.append(("operators", ", ".join(f"{name} x{count}" for name, count in counts.items())))
    sizes = {"bytes": result["size_bytes"], "weights": result["weights"], "MACs a window": result["macs"]}
    rows.append(("size", ", ".join(f"{count:,} {unit}" for unit, count in sizes.items() if count is not None)))
    rows += assumption_rows(result["assumptions"])
    return rows + [(f"needs {need['flag']}", need["reason"]) for need in result["needs"]]


def _port(port: "InspectedPort") -> str:
    shape = ", ".join("any" if size is None else str(size) for size in port["shape"])
    held = f", for {port['range'][0]:.4g} to {port['range'][1]:.4g}" if port["range"] else ""
    return f"{port['name']}: ({shape}) {port['dtype']}{held}"
