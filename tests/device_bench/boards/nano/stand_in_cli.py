"""A stand-in for arduino-cli 1.x: its flags, its JSON and where it prints them. world.json beside it sets the scene."""

import argparse
import json
import os
import re
import sys
from pathlib import Path

WORLD = Path(sys.argv[0]).with_name("world.json")
world = json.loads(WORLD.read_text())


def finish(fields, code=0, stream=sys.stdout):
    WORLD.write_text(json.dumps(world))
    print(json.dumps(fields, indent=2), file=stream)
    sys.exit(code)


def fatal(message, **fields):
    finish({"error": message, **fields}, 1, sys.stderr)


def load_sketch(options):
    folder = Path(options.sketch)
    if not (folder / f"{folder.name}.ino").is_file():
        fatal(f"Can't open sketch: main file missing from sketch: {folder}")
    if options.fqbn:
        # A default profile would hide the installed cores.
        core = ":".join(options.fqbn.split(":")[:2])
        if (folder / "sketch.yaml").exists() or core not in world.get("cores", []):
            fatal(f"Error during build: Platform '{core}' not found: platform not installed")
    elif not re.search(rf"^  {options.profile}:$", (folder / "sketch.yaml").read_text(), re.MULTILINE):
        fatal("Missing FQBN (Fully Qualified Board Name)")


def build(options):
    load_sketch(options)
    failed = {"compiler_out": "", "builder_result": {}, "success": False, "error": "Error during build: exit status 1"}
    if world.get("download_seconds", 0) > int(os.environ.get("ARDUINO_NETWORK_CONNECTION_TIMEOUT", "60s")[:-1]):
        world["install_trouble"] = "context deadline exceeded"
    if "build_error" in world:
        finish(failed | {"compiler_err": "", "error": world["build_error"]}, 1)
    if trouble := world.get("install_trouble"):
        missing = "tflm_engine.cpp:7:10: fatal error: Chirale_TensorFlowLite.h: No such file or directory"
        finish(failed | {"compiler_err": missing, "warnings": [f"Error initializing instance: {trouble}"]}, 1)
    if "compiler_err" in world:
        finish(failed | {"compiler_err": world["compiler_err"]}, 1)
    sizes = [
        {"name": "text", "size": 190_000, "max_size": 983_040},
        {"name": "data", "size": world.get("data_bytes", 90_000), "max_size": 262_144},
    ]
    world["ports"] = world.get("ports_after_build", world["ports"])
    result = {"build_path": str(WORLD.parent / "build"), "executable_sections_size": sizes}
    finish({"compiler_out": "", "compiler_err": "", "builder_result": result, "upload_result": {}, "success": True})


def upload(options):
    load_sketch(options)
    if options.input_dir != str(WORLD.parent / "build"):
        fatal("Error during Upload: Compiled sketch not found")
    if world.get("upload_fails") or options.port not in [port["device"] for port in world["ports"]]:
        output = {"stdout": "", "stderr": f"No device found on {Path(options.port).name}\n"}
        fatal("Failed uploading: uploading error: exit status 1", output=output)
    world["ports"] = world.get("ports_after_upload", world["ports"])
    world["uploaded"] = True
    port = {"address": world.get("reported_port", options.port), "protocol": "serial"}
    finish({"stdout": "Done in 4.2 seconds\n", "stderr": "", "updated_upload_port": port})


def update_index(_):
    if "not found" in world.get("install_trouble", ""):
        del world["install_trouble"]
    finish({"updated_indexes": []})


def version(_):
    finish({"Application": "arduino-cli", "VersionString": world.get("version", "1.5.1")})


commands = (parser := argparse.ArgumentParser()).add_subparsers(required=True)
for name, action, arguments in (
    ("version", version, []),
    ("lib", update_index, ["subcommand"]),
    ("compile", build, ["--profile", "--fqbn", "--build-property", "sketch"]),
    ("upload", upload, ["--profile", "--fqbn", "--input-dir", "--port", "sketch"]),
):
    command = commands.add_parser(name, allow_abbrev=False)
    command.set_defaults(action=action)
    command.add_argument("--json", action="store_true", required=True)
    for argument in arguments:
        command.add_argument(argument)
chosen = parser.parse_args()
world["calls"].append(sys.argv[1:])
chosen.action(chosen)
