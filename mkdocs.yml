site_name: tinyml-smolk
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
extra_css: [site.css]
use_directory_urls: false

# With --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Guide:
      - guide/try-it.md
      - guide/own-model.md
      - guide/nano.md
      - guide/own-sensor.md
      - guide/wear-it.md
      - guide/firmware.md
      - guide/fit-and-speed.md
      - guide/train-and-explain.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/model-files.md
      - reference/operators.md
      - reference/tasks.md
      - reference/checks.md
      - reference/precision.md
      - reference/recordings.md
      - reference/view.md
      - reference/training.md
      - reference/board.md
      - reference/bench-and-stream.md
      - reference/library.md
      - reference/formats.md
      - reference/protocol.md
      - reference/models.md
      - reference/benchmarks.md
      - reference/troubleshooting.md
      - reference/upgrading.md
  - Internals:
      - internals/architecture.md
      - internals/signal-path.md
      - internals/kernels.md
      - internals/virtual-board.md
