"""Bounds the stack that a library's calls need on a Cortex-M, on the `native` engine."""

import math
import re

from exporters.backends.memory import round_up
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import task_of

# The deepest call of each kernel under GCC, with its assembly. A test holds these to the compiler's call graph.
USUAL_KERNEL_BYTES = 384
KERNEL_BYTES = {
    "sm_add_s8": 1280,
    "sm_depthwise_s8": 1152,
    "sm_depthwise_s16": 1152,
    "sm_conv_s8": 704,
    "sm_conv_s16": 512,
}
_CALLS_BYTES = 320  # the frames from sm_push down to a kernel or a stage of the signal path
_STAGE_BYTES, _MOTION_STAGE_BYTES = 384, 1024


def stack_bytes(spec: SignalSpec, model_source: str) -> int:
    """`model_source` is the generated C, whose calls show which kernels run. Callbacks and interrupts come on top."""
    kernels = (KERNEL_BYTES.get(name, USUAL_KERNEL_BYTES) for name in re.findall(r"\b(sm_\w+)\(", model_source))
    stage = _MOTION_STAGE_BYTES if spec.kind.tracks_rate else _STAGE_BYTES
    if spec.spectrum:
        stage += 8 * math.isqrt(spec.window)  # one complex number for each column of the DFT
    width = task_of(spec).width(spec)
    batch = 1 if not spec.kind.per_sample else 32 if width <= 4 else 4  # SM_RESULT_BATCH
    results = batch * (4 * width + 2)
    return round_up(_CALLS_BYTES + 8 * len(spec.channels) + results + max(stage, *kernels), 32)
