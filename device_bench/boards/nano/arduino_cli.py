"""Runs arduino-cli and reads its JSON."""

import json
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tinyml_smolk.errors import BoardError, first_line

OLDEST_MAJOR_VERSION = 1  # 1.0 settled the JSON that is read here
INSTALL_CURE = (
    "Install arduino-cli 1.0 or later (https://arduino.github.io/arduino-cli/latest/installation/), "
    "or give its path with --arduino-cli."
)

# The first build also downloads the compiler and the core.
TIMEOUTS_S = {"version": 30, "compile": 3600, "upload": 300, "lib": 300}
# arduino-cli 1.2.0 to 1.4.0 give a whole download 60 s, and the compiler is over 100 MB.
_PATIENT_DOWNLOADS = {"ARDUINO_NETWORK_CONNECTION_TIMEOUT": f"{TIMEOUTS_S['compile']}s"}

# The version of each library, as sketch.yaml pins it, by its header.
LIBRARIES = {
    "Chirale_TensorFlowLite.h": "Chirale_TensorFLowLite@2.0.0",
    "ArduinoBLE.h": "ArduinoBLE@2.0.1",
    "Arduino_LSM9DS1.h": "Arduino_LSM9DS1@1.1.1",
    "Arduino_BMI270_BMM150.h": "Arduino_BMI270_BMM150@1.2.3",
}

_INSIDE_IDE = "app/lib/backend/resources"
_IDE_FOLDERS = (
    f"/Applications/Arduino IDE.app/Contents/Resources/{_INSIDE_IDE}",
    *(
        f"{programs}/{name}/resources/{_INSIDE_IDE}"
        for programs in ("$LOCALAPPDATA/Programs", "~/AppData/Local/Programs", "$PROGRAMFILES", "C:/Program Files")
        for name in ("arduino-ide", "Arduino IDE")
    ),
)


class NotInstalledError(BoardError):
    """arduino-cli is in none of its usual places."""


@dataclass(frozen=True)
class Build:
    folder: str
    flash_bytes: int
    static_ram_bytes: int  # 0 where the core does not say
    selection: tuple[str, ...] = ()  # the arguments that chose the board, which the upload repeats


@dataclass(frozen=True)
class _Reply:
    succeeded: bool
    fields: dict[str, Any]

    @property
    def error(self) -> str:
        return str(self.fields.get("error") or "it gave no reason")


class ArduinoCli:
    """The arduino-cli at `path`, or else the one on PATH or inside the Arduino IDE."""

    def __init__(self, path: str | Path | None = None) -> None:
        self.path = _locate(path)
        self.version = str(self._run("version").fields.get("VersionString", ""))
        release = re.match(r"v?(\d+)\.(?!0\.0-git)", self.version)  # nightly and home-made builds have no number
        if not self.version or (release and int(release[1]) < OLDEST_MAJOR_VERSION):
            raise BoardError(f"{self.path} is too old, or is not arduino-cli.", INSTALL_CURE)

    def compile(self, sketch: Path, profile: str, macros: dict[str, int]) -> Build:
        """Build with a profile of sketch.yaml. arduino-cli installs what that pins, apart from the user's own."""
        flags = " ".join(f"-D{name}={value}" for name, value in macros.items())
        arguments = ("compile", "--profile", profile, "--build-property", f"build.extra_flags={flags}", _text(sketch))
        reply = self._run(*arguments)
        if not reply.succeeded and _install_failure(reply):
            # The core's index is fetched afresh each time, but an old library index is not.
            self._run("lib", "update-index")
            reply = self._run(*arguments)
        if not reply.succeeded:
            raise self._explain_compile(reply, arguments)
        return self._built(reply, ("--profile", profile))

    def compile_for(self, sketch: Path, fqbn: str) -> Build:
        """Builds a sketch that has no profiles, with the core and the libraries that the user has installed."""
        arguments = ("compile", "--fqbn", fqbn, _text(sketch))
        reply = self._run(*arguments)
        if not reply.succeeded:
            raise _missing_part(reply, fqbn) or self._explain_compile(reply, arguments)
        return self._built(reply, ("--fqbn", fqbn))

    def _built(self, reply: _Reply, selection: tuple[str, ...]) -> Build:
        try:
            result = reply.fields["builder_result"]
            sizes = {section["name"]: int(section["size"]) for section in result["executable_sections_size"]}
            return Build(result["build_path"], sizes["text"], sizes.get("data", 0), selection)
        except (KeyError, TypeError, ValueError) as error:
            raise BoardError(f"{self.path} did not say what it built.", INSTALL_CURE) from error

    def upload(self, sketch: Path, build: Build, port: str) -> str:
        """Upload, and return the port where arduino-cli last saw the board."""
        reply = self._run("upload", *build.selection, "--input-dir", build.folder, f"--port={port}", _text(sketch))
        if not reply.succeeded:
            if error := _without_rosetta(reply):
                raise error
            # The uploader's own last words say more than its exit status does.
            said = str(reply.fields.get("output", {}).get("stderr", "")).strip().splitlines()
            raise BoardError(
                f"The upload to {port} failed ({_clause(said[-1] if said else reply.error)}).",
                "Press the reset button twice, so that the LED pulses, and run `smolk flash` again.",
            )
        return str(reply.fields.get("updated_upload_port", {}).get("address", port))

    def _explain_compile(self, reply: _Reply, arguments: tuple[str, ...]) -> BoardError:
        if failure := _install_failure(reply):
            return BoardError(
                f"arduino-cli could not install the core or the library ({_clause(failure)}).",
                "The first build needs the internet; behind a proxy, set network.proxy with `arduino-cli config set`.",
            )
        if error := _without_rosetta(reply):
            return error
        lines = str(reply.fields.get("compiler_err", "")).splitlines()
        faults = [line for line in lines if re.search(r"error:|overflowed|undefined reference", line)]
        # A long path would push the compiler's words out of the message.
        fault = re.sub(r"^.*?[/\\](?=[^/\\:]+:)", "", faults[0]) if faults else reply.error
        return BoardError(
            f"The sketch did not build ({_clause(fault)}).",
            f"Export it again if it was edited; `{shlex.join([self.path, *arguments])}` shows every message.",
        )

    def _run(self, *arguments: str) -> _Reply:
        timeout = TIMEOUTS_S[arguments[0]]
        try:
            done = subprocess.run(
                [self.path, *arguments, "--json"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=timeout,
                env=_PATIENT_DOWNLOADS | dict(os.environ) | {"ARDUINO_LOCALE": "en"},
            )
        except subprocess.TimeoutExpired as error:
            raise BoardError(
                f"`arduino-cli {arguments[0]}` did not finish in {timeout} s.",
                "Check the network and the cable, and try again.",
            ) from error
        except OSError as error:
            raise BoardError(f"{self.path} cannot be run ({error.strerror}).", INSTALL_CURE) from error
        # A result goes to stdout, even that of a failed build; other failures go to stderr.
        fields = _json_object(done.stdout) or _json_object(done.stderr) or {"error": done.stderr.strip()}
        return _Reply(done.returncode == 0, fields)


def _locate(path: str | Path | None) -> str:
    if path is not None:
        if found := shutil.which(str(path)):
            return found
        raise BoardError(f"There is no program {path}.", INSTALL_CURE)
    folders = os.pathsep.join(str(Path(os.path.expandvars(folder)).expanduser()) for folder in _IDE_FOLDERS)
    if found := shutil.which("arduino-cli") or shutil.which("arduino-cli", path=folders):
        return found
    raise NotInstalledError("arduino-cli is not installed.", INSTALL_CURE)


def _json_object(text: str) -> dict[str, Any]:
    try:
        return json.JSONDecoder().raw_decode(text, text.index("{"))[0]
    except ValueError:
        return {}


def _install_failure(reply: _Reply) -> str | None:
    """A failed download is only a warning; the error that follows it names a missing header or platform."""
    prefix = "Error initializing instance: "
    return next((text.removeprefix(prefix) for text in reply.fields.get("warnings", []) if prefix in text), None)


def _missing_part(reply: _Reply, fqbn: str) -> BoardError | None:
    if "platform not installed" in reply.error:
        core = ":".join(fqbn.split(":")[:2])
        return BoardError(
            f"The boards package {core} is not installed.",
            f"Install it in the Arduino IDE's Boards Manager, or with `arduino-cli core install {core}`.",
        )
    for header, library in LIBRARIES.items():
        if f"{header}: No such file" in str(reply.fields.get("compiler_err", "")):
            return BoardError(f"The library of {header} is not installed.", f"Run `arduino-cli lib install {library}`.")
    return None


def _without_rosetta(reply: _Reply) -> BoardError | None:
    if "bad cpu type in executable" not in json.dumps(reply.fields).lower():
        return None
    return BoardError(
        "The Arduino core's tools are Intel programs, and this Mac lacks Rosetta to run them.",
        "Run `softwareupdate --install-rosetta`, then `smolk flash` again.",
    )


def _clause(text: str) -> str:
    return first_line(Exception(text))


def _text(sketch: Path) -> str:
    """Absolute, so that a folder named like an option is not taken for one."""
    return str(sketch.resolve())
