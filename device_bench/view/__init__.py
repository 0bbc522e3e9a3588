"""`smolk view`: a local page that shows a recording or a live stream, and takes labels for it."""

from device_bench.view.viewing import view as view
