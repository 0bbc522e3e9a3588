from dataclasses import asdict
from typing import Annotated

import typer

from smolk_cli.commands.flash import ArduinoCliPath
from smolk_cli.options import Json
from smolk_cli.output import exit_on_failures, show


def command(
    port: Annotated[str | None, typer.Option(help="A serial port to check. Default: every attached Nano.")] = None,
    arduino_cli: ArduinoCliPath = None,
    as_json: Json = False,
) -> None:
    """Check the tools, ports and permissions, and give the cure for each fault."""
    from device_bench.doctor import doctor

    findings = doctor(port, arduino_cli=arduino_cli)
    failures = [finding.subject for finding in findings if finding.status == "failed"]
    rows = [(finding.subject, f"{finding.status}: {finding.detail} {finding.cure}".strip()) for finding in findings]
    result = {"ok": not failures, "checks": [asdict(finding) for finding in findings]}
    show(result, as_json, "Tools and boards", rows)
    exit_on_failures(failures)
