"""A bundled PPG model compiled by bakenn with its CMSIS-NN, and measured on the virtual board.

The network is rewritten by hand so that it suits CMSIS-NN and fits the RAM, and calibrated on synthetic windows.
"""

import ctypes
import functools
import operator
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from benchmarks.bakenn_board import cortex_m4_options, import_bakenn, link, sources_and_flags
from device_bench.board import connect
from device_bench.boards.virtual import build
from exporters.backends.firmware.sketch import write_sketch
from exporters.bundle import Bundle, Footprint, Manifest, Port
from tinyml_smolk.datasets.load import load_windows, synthetic_windows
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import CheckError, InputError
from tinyml_smolk.hardware.boards import NANO
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.segmenter import SmolkSegmenter
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.spec import SignalSpec
from tinyml_smolk.tasks import decide

# Each kernel's responses take 1,920 B of the Nano's RAM.
MOST_KERNELS_AT_ONCE, KERNELS_A_BRANCH = 80, 64
CALIBRATION = {"count": 128, "seed": 1}


class _Branch(nn.Module):
    """Some kernels, padded with zeros to the longest, and their weighted sum as a 1x1 convolution."""

    def __init__(self, kernels: list[torch.Tensor], biases: torch.Tensor, weights: torch.Tensor, offset: float) -> None:
        super().__init__()
        count, length = len(kernels), max(map(len, kernels))
        taps = torch.stack([functional.pad(kernel, ((length - len(kernel)) // 2,) * 2) for kernel in kernels])
        self.padding = ((length - 1) // 2, length // 2, 0, 0)
        # bakenn sends only Conv2d to CMSIS-NN.
        self.kernels = nn.Conv2d(1, count, (1, length))
        self.total = nn.Conv2d(count, 1, 1)
        # With each weight's size moved into its kernel, one int8 scale suits all the responses.
        sizes = weights.abs()
        self.kernels.load_state_dict({"weight": (taps * sizes[:, None])[:, None, None], "bias": biases * sizes})
        self.total.load_state_dict({"weight": weights.sign().reshape(1, -1, 1, 1), "bias": torch.tensor([offset])})

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        return self.total(self.kernels(functional.pad(signals, self.padding)).relu())


class BranchedSegmenter(nn.Module):
    """The same function of `(1, 1, 1, time)`, in as few branches as fit the RAM one at a time.

    CMSIS-NN spends more on gathering each convolution's input than on the zeros that fewer convolutions bring.
    """

    def __init__(self, network: SmolkSegmenter) -> None:
        super().__init__()
        kernels, biases, weights = network.bank.kernels(), network.bank.biases(), network.weights.detach()
        size = len(kernels) if len(kernels) <= MOST_KERNELS_AT_ONCE else KERNELS_A_BRANCH
        shares = [slice(first, first + size) for first in range(0, len(kernels), size)]
        # An int8 sigmoid is saturated beyond 6, and a wider range would only coarsen the logits. bakenn's one clamp
        # is ReLU6, so the branches add up to logit / 2 + 3.
        self.branches = nn.ModuleList(
            _Branch(kernels[share], biases[share], weights[share] / 2, 3 / len(shares)) for share in shares
        )
        self.logits = nn.Conv2d(1, 1, 1)
        self.logits.load_state_dict({"weight": torch.full((1, 1, 1, 1), 2.0), "bias": torch.tensor([-6.0])})

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        total = functools.reduce(operator.add, (branch(signals) for branch in self.branches))
        # Without a view between them, bakenn 1.0.0 takes the sigmoid for a ReLU and clips its input to 0..1.
        return self.logits(functional.relu6(total)).squeeze(2).sigmoid()


def measure_bakenn(model_name: str, data: str | Path | Windows) -> dict[str, Any]:
    """Estimated cycles for one window, memory, and DICE on `data` (None without labels), as `bench` names them."""
    model = load_model(model_name)
    network, spec = model.network, model.spec
    if not isinstance(network, SmolkSegmenter):
        raise InputError(f"{model_name} is not a SMoLK segmenter.", "Use ppg-small, ppg-medium or ppg-large.")
    windows = data if isinstance(data, Windows) else load_windows(data, spec)
    macs = spec.window * sum(len(taps) + 1 for taps in network.bank.kernels())
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        artifacts, portable = _generate(network, spec, folder)
        bundle = _bundle(folder, spec, artifacts.header.read_text(), macs)
        (signal,), mask = bundle.manifest.inputs, bundle.manifest.output
        with connect(bundle, elf=link(bundle, artifacts)) as board:
            identity, run = board.identity, board.run_window(windows.signals[0])
        outputs = _on_desktop(portable, [run.inputs[0], *map(signal.encode, normalise(windows.signals, spec))])
    if not np.array_equal(outputs[0], run.output.ravel()):
        raise CheckError("bakenn's code gives other bytes on the board than on this computer.")
    masks = decide(mask.decode(outputs[1:]), spec)
    ram_bytes = identity.arena_bytes + run.stack_bytes
    return {
        "cycles": run.model.cycles,
        "wait_cycles": run.model.waits,
        "macs": macs,
        "ram_bytes": ram_bytes,
        "flash_bytes": identity.flash_bytes,
        "dice": None if windows.labels is None else score_masks(masks, windows.labels)["dice"],
        "fits": ram_bytes <= NANO.ram_budget and identity.flash_bytes <= NANO.flash_budget,
    }


def _generate(network: SmolkSegmenter, spec: SignalSpec, folder: Path) -> tuple[Any, Any]:
    """bakenn's files for the Cortex-M4, and its portable C for the same quantised graph."""
    bakenn = import_bakenn()
    samples = list(torch.from_numpy(normalise(synthetic_windows(spec, **CALIBRATION).signals, spec))[:, None, None])
    module = BranchedSegmenter(network).eval()
    # bakenn finds activation ranges with a convolution in scalar Python, which would take hours here.
    with mock.patch("bakenn.quantization.ptq_graph._conv2d", _plain_convolution):
        tuned = bakenn.compile_torch_ptq(module, samples[0], samples, folder / "m4", **cortex_m4_options())
    return tuned.artifacts, bakenn.compile(tuned.graph, folder / "portable", model_name="smolk").artifacts


def _plain_convolution(values: np.ndarray, taps: np.ndarray, bias: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
    """Without stride, padding, dilation or groups, which `BranchedSegmenter` does not use."""
    return functional.conv2d(torch.tensor(values), torch.tensor(taps), torch.tensor(bias)).numpy()


def _bundle(folder: Path, spec: SignalSpec, header: str, macs: int) -> Bundle:
    """As much of a bundle as the firmware core and the harness need."""
    macros = dict(re.findall(r"#define BKNN_SMOLK_(\w+) (\S+)", header))
    signal, mask = (
        Port(
            end,
            (1, 1, spec.window),
            "int8",
            float.fromhex(macros[f"{end}_SCALE"].removesuffix("f")),
            int(macros[f"{end}_ZERO_POINT"]),
        )
        for end in ("INPUT", "OUTPUT")
    )
    engines = {"tflm": Footprint(0, 0, 0, False, ())}
    bundle = Bundle(folder, Manifest("bakenn", "0" * 16, "int8", spec, (signal,), mask, (), macs, 0, engines, {}, {}))
    write_sketch(bundle.sketch_path, bundle.manifest, {})
    return bundle


def _on_desktop(artifacts: Any, inputs: list[np.ndarray]) -> np.ndarray:
    """Outputs for DICE: emulating every window of the large model would take many minutes."""
    sources, flags = sources_and_flags(artifacts)
    library = artifacts.output_dir / "desktop.so"
    subprocess.run([*build.ZIG, "-shared", *flags, *map(str, sources), "-o", str(library)], check=True)
    infer = ctypes.CDLL(str(library)).bknn_smolk_infer
    arena = np.zeros(NANO.ram_budget, np.uint8)  # numpy aligns to the 16 bytes that bakenn asks for
    outputs = np.empty((len(inputs), inputs[0].size), np.int8)
    for values, output in zip(inputs, outputs, strict=True):
        infer(arena.ctypes, values.ctypes, output.ctypes)
    return outputs
