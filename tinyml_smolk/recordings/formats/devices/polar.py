"""Reads the files of Polar's SDK and Polar Sensor Logger. Optical sensors give three PPG channels, then ambient."""

import re

from tinyml_smolk.recordings.source import Source

_CHANNEL = re.compile(r"(.*\.)?(channel_?samples:\d+|ppg_?[0-2])|channel [0-2]", re.I)
_SENSOR_TIME = re.compile(r"sensor timestamp \[ns\]", re.I)


def describe(source: Source) -> None:
    channels = [column for column in source.columns if _CHANNEL.fullmatch(column.name)]
    clocks = [column for column in source.columns if _SENSOR_TIME.fullmatch(column.name)]
    from_sdk = any(":" in column.name for column in channels)
    has_ambient = len(channels) == 3 and any("ambient" in column.words for column in source.columns)
    # The SDK's ECG is a voltage in microvolts, stamped in nanoseconds since 2000.
    stamped = any(c.name.endswith("timeStamp") and 1e17 < c.preview[:1].sum() < 1.5e18 for c in source.columns)
    voltages = [column for column in source.columns if stamped and column.name.rpartition(".")[2] == "voltage"]
    if not (clocks or from_sdk or has_ambient or voltages):
        return
    source.format = f"Polar ({source.format})"
    for column in clocks:
        source.describe(column.number, role="clock")
    for column in voltages:
        source.describe(column.number, alias="ECG", unit="uV")
    if from_sdk and len(channels) == 4:
        source.describe(channels.pop().number, alias="ambient")
    if channels:
        source.describe(channels[0].number, alias="PPG")
