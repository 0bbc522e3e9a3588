"""The step loop that every model trains in: seeded, with progress, and resumable after Ctrl-C."""

import contextlib
import json
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tinyml_smolk.errors import CheckError, InputError, first_line
from tinyml_smolk.models.base import Model, Network
from tinyml_smolk.models.checkpoints import Tensors, read_tensors, require_checkpoint_place, save_model, write_tensors
from tinyml_smolk.progress import note, track

RESUME_KEY = "smolk.resume"
# Progress is also saved this often, so that a crash or a power cut costs little.
SAVE_SECONDS = 60


@dataclass
class Progress:
    step: int = 0
    loss: float | None = None  # a running mean of recent steps
    best_step: int | None = None
    best_score: float | None = None
    best_weights: Tensors = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """A recipe, ready for `run_steps`. `finish` gives the network to save, which may not be the one that trains."""

    network: torch.nn.Module
    optimiser: torch.optim.Optimizer
    loss: Callable[[int], torch.Tensor | Iterable[torch.Tensor]]
    rate: Callable[[int], float]
    finish: Callable[[], Network]


def open_device(name: str) -> torch.device:
    """`auto` is a CUDA GPU if there is one, and else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:  # each backend that is absent fails in its own way
        raise InputError(
            f"The device {name!r} cannot be used ({first_line(error).split('. ')[0]}).",
            "Use cpu, or a GPU that this PyTorch supports, such as cuda or mps.",
        ) from error
    return torch.device(name)


def resume_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.resume")


def run_steps(
    network: torch.nn.Module,
    optimiser: torch.optim.Optimizer,
    loss: Callable[[int], torch.Tensor | Iterable[torch.Tensor]],
    rate: Callable[[int], float],
    *,
    steps: int,
    seed: int,
    out: Path,
    identity: dict[str, Any],
    score: Callable[[], float] | None = None,
    score_every: int = 100,
) -> Progress:
    """Train `network` in place, continuing an interrupted run that had the same `out`, steps, seed and `identity`.

    `loss(step)` must depend on the step alone; if it yields several parts, their gradients add up. With `score`, the
    network ends with the weights that scored highest. Follow this with `save_trained`.
    """
    if steps < 1:
        raise InputError(f"{steps} steps were asked for.", "Ask for at least one.")
    run = _Run(network, optimiser, out, json.loads(json.dumps({**identity, "steps": steps, "seed": seed})))
    progress = run.restore()
    saved_at = time.monotonic()
    with _deferred_interrupt() as interrupted:
        for step in track(range(progress.step, steps), "Training"):
            torch.manual_seed(int(np.random.default_rng([seed, step]).integers(2**63)))  # for dropout
            value = _descend(network, optimiser, loss, step, rate(step))
            progress.step, progress.loss = (
                step + 1,
                value if progress.loss is None else 0.9 * progress.loss + 0.1 * value,
            )
            if score and (progress.step % score_every == 0 or progress.step == steps):
                _keep_if_best(progress, network, score())
            if interrupted.is_set() or time.monotonic() - saved_at > SAVE_SECONDS:
                run.save(progress)
                saved_at = time.monotonic()
            if interrupted.is_set():
                note(f"Stopped after step {progress.step} of {steps}. Run the same command to continue.")
                raise KeyboardInterrupt
    if progress.best_weights:
        network.load_state_dict(progress.best_weights)
    network.eval()
    return progress


def save_trained(model: Model, out: Path) -> None:
    """Write the checkpoint, and only then drop what an interruption had saved."""
    save_model(model, out)
    resume_path(out).unlink(missing_ok=True)


def _descend(
    network: torch.nn.Module,
    optimiser: torch.optim.Optimizer,
    loss: Callable[[int], torch.Tensor | Iterable[torch.Tensor]],
    step: int,
    rate: float,
) -> float:
    network.train()
    optimiser.zero_grad()
    parts, total = loss(step), 0.0
    for part in [parts] if isinstance(parts, torch.Tensor) else parts:
        part.backward()
        total += part.item()
    if not math.isfinite(total):
        raise CheckError(
            f"Training diverged at step {step + 1}.", "Check the data for extreme values, or try another seed."
        )
    for group in optimiser.param_groups:
        group["lr"] = rate
    optimiser.step()
    return total


def _keep_if_best(progress: Progress, network: torch.nn.Module, score: float) -> None:
    if not math.isnan(score) and (progress.best_score is None or score > progress.best_score):
        progress.best_step, progress.best_score = progress.step, float(score)
        progress.best_weights = {name: tensor.clone() for name, tensor in network.state_dict().items()}


@dataclass
class _Run:
    """All that is kept beside `out` while training is unfinished."""

    network: torch.nn.Module
    optimiser: torch.optim.Optimizer
    out: Path
    identity: dict[str, Any]

    def save(self, progress: Progress) -> None:
        parts = {"network": self.network.state_dict(), "best": progress.best_weights}
        parts |= {f"optimiser{index}": state for index, state in self.optimiser.state_dict()["state"].items()}
        tensors = {f"{part}/{name}": tensor for part, state in parts.items() for name, tensor in state.items()}
        header = {"identity": self.identity, "progress": {**vars(progress), "best_weights": {}}}
        write_tensors(resume_path(self.out), tensors, header, RESUME_KEY)

    def restore(self) -> Progress:
        require_checkpoint_place(self.out)
        path = resume_path(self.out)
        if not path.exists():
            return Progress()
        try:
            tensors, header = read_tensors(path, RESUME_KEY)
        except InputError as error:
            raise InputError(error.cause, "Delete it to train from the start.") from error
        if changed := [key for key, value in self.identity.items() if header["identity"].get(key) != value]:
            raise InputError(
                f"{path} holds an unfinished run that differs in {', '.join(changed)}.",
                "Repeat that run's command to finish it, delete the file, or choose another --out.",
            )
        parts: dict[str, Tensors] = {"best": {}}
        for key, tensor in tensors.items():
            part, name = key.split("/", 1)
            parts.setdefault(part, {})[name] = tensor
        self.network.load_state_dict(parts.pop("network"))
        progress = Progress(**{**header["progress"], "best_weights": parts.pop("best")})
        state = {int(part.removeprefix("optimiser")): values for part, values in parts.items()}
        self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": state})
        note(f"Resuming after step {progress.step}.")
        return progress


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event, so that the step in hand ends whole. A second one stops at once."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def defer(*_: Any) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, earlier)

    earlier = signal.signal(signal.SIGINT, defer)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, earlier)
