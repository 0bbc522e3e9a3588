"""A layer's settings and call arguments, which remember what was read so that none is dropped unnoticed."""

from collections.abc import Iterator, Mapping
from typing import Any

from exporters.frontends.onnx.call import UnsupportedError

Key = str | int  # a name, or the place of a positional argument

# These cannot change what a trained layer computes. Any other must be read by the layer's translator.
_LABELS = ("name", "trainable", "batch_input_shape", "batch_shape", "input_shape", "input_dim", "input_length")
_FOR_TRAINING = ("seed", "dropout", "recurrent_dropout", "unit_forget_bias", "momentum", "synchronized")
_FOR_SPEED = ("unroll", "implementation", "use_cudnn", "flash_attention", "fused", "autocast")
_FOR_MASKS = ("zero_output_for_mask", "robust_masking", "softmax_robust_masking")  # no mask is ever translated
_NO_EFFECT = frozenset((*_LABELS, *_FOR_TRAINING, *_FOR_SPEED, *_FOR_MASKS))
_NO_EFFECT_ENDINGS = ("_initializer", "_regularizer", "_constraint")
# These have no effect while they are off.
_SWITCHES = ("training", "stateful", "time_major", "rms_scaling", "use_gate", "sparse", "ragged", "conjugate")
_REASONS = {
    "stateful": "it is stateful, and no state is carried between windows (to do without, save it with stateful=False)",
    "training": "it is called with training=True",
}
_LONGEST_VALUE = 30


class Settings(Mapping[Key, Any]):
    def __init__(self, stated: Mapping[Any, Any]) -> None:
        self._stated, self._read = stated, set[Key]()

    def __getitem__(self, key: Key) -> Any:
        self._read.add(key)
        return self._stated[key]

    def __contains__(self, key: object) -> bool:
        return key in self._stated

    def __iter__(self) -> Iterator[Key]:
        return iter(self._stated)

    def __len__(self) -> int:
        return len(self._stated)

    def ignore(self, *keys: Key) -> None:
        """Count as read what the translator knows to have no effect on this layer."""
        self._read.update(keys)

    def unread(self) -> list[Key]:
        return [key for key, value in self._stated.items() if key not in self._read and _may_matter(key, value)]

    def require_all_read(self) -> None:
        if unread := self.unread():
            raise UnsupportedError(", and ".join(_reason(key, self._stated[key]) for key in unread))


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, list) and bool(value) and all(map(_is_unset, value)))


def _may_matter(key: Key, value: Any) -> bool:
    if key in _NO_EFFECT or str(key).endswith(_NO_EFFECT_ENDINGS) or _is_unset(value):
        return False
    return key not in _SWITCHES or bool(value)


def _reason(key: Key, value: Any) -> str:
    if isinstance(key, int):
        return f"its argument number {key + 1} cannot be translated"
    return _REASONS.get(key, f"its setting {key}={str(value)[:_LONGEST_VALUE]} cannot be translated")
