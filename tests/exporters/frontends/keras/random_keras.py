"""Builds a random Keras model from a seed. Each block takes and gives `(batch, time, channels)`."""

import random

import keras
import numpy as np
from keras import layers as L
from keras import ops

ACTIVATIONS = (None, "relu", "relu6", "tanh", "sigmoid", "hard_sigmoid", "elu", "selu", "gelu", "swish", "softplus")
ACTIVATIONS += ("softsign", "leaky_relu", "hard_swish", "mish", "softmax")


def coin(r):
    return r.random() < 0.5


def width(r):
    return r.randint(1, 6)


def sliding(r, x, paddings=("valid", "same")):
    """Settings that leave at least two steps."""
    taps, step = r.randint(1, 4), r.choice(["strides", "dilation_rate"])
    padding = r.choice(paddings) if x.shape[1] > 12 else "same"
    size = r.randint(1, 3) if x.shape[1] > 12 else 1
    return {
        "kernel_size": taps,
        step: size,
        "padding": padding,
        "use_bias": coin(r),
        "activation": r.choice(ACTIVATIONS),
    }


def convolution(r, x):
    groups = r.choice([count for count in (1, 1, 2, 3) if x.shape[2] % count == 0])
    decay = r.choice([None, "l2"])
    settings = sliding(r, x, ("valid", "same", "causal"))
    return L.Conv1D(groups * r.randint(1, 3), groups=groups, kernel_regularizer=decay, **settings)(x)


def other_convolution(r, x):
    return r.choice(
        [
            lambda: L.DepthwiseConv1D(depth_multiplier=r.randint(1, 2), **sliding(r, x)),
            lambda: L.SeparableConv1D(width(r), depth_multiplier=r.randint(1, 2), **sliding(r, x)),
            lambda: L.Conv1DTranspose(width(r), r.randint(1, 4), r.randint(1, 2), padding=r.choice(["valid", "same"])),
        ]
    )()(x)


def resizing(r, x):
    if x.shape[1] < 8:
        return r.choice([L.UpSampling1D(r.randint(2, 3)), L.ZeroPadding1D((r.randint(0, 2), 2))])(x)
    pool = r.choice([L.MaxPooling1D, L.AveragePooling1D])
    pooling = pool(r.randint(2, 3), r.choice([None, 1, 2]), r.choice(["valid", "same"]))
    return r.choice([pooling, pooling, L.Cropping1D((r.randint(0, 2), 1))])(x)


def norm(r, x):
    channels = x.shape[2]
    shared = {"center": coin(r), "scale": coin(r), "epsilon": r.choice([1e-3, 0.1])}
    statistics = {key: [r.uniform(0.5, 2) for _ in range(channels)] for key in ("mean", "variance")}
    return r.choice(
        [
            lambda: L.BatchNormalization(r.choice([-1, -1, 1]), momentum=0.9, renorm=r.random() < 0.2, **shared),
            lambda: L.LayerNormalization(r.choice([-1, 1, [1, 2]]), **shared),
            lambda: L.GroupNormalization(r.choice([1, -1, channels]), **shared),
            lambda: L.Normalization(invert=coin(r), **statistics),
            lambda: L.Normalization(axis=None, mean=0.5, variance=2.0),
            lambda: L.Rescaling(r.uniform(0.5, 2), r.uniform(-1, 1)),
            lambda: L.RMSNormalization(epsilon=0.01),
            lambda: L.UnitNormalization([1, 2]),
        ]
    )()(x)


def pointwise(r, x):
    return r.choice(
        [
            lambda: L.Dense(width(r), r.choice(ACTIVATIONS), coin(r)),
            lambda: L.TimeDistributed(L.Dense(width(r), r.choice(ACTIVATIONS))),
            lambda: L.Activation(r.choice(ACTIVATIONS[1:])),
            lambda: L.ReLU(r.choice([None, 0.7]), r.choice([0, 0.2])),
            lambda: L.LeakyReLU(r.random()),
            lambda: L.PReLU(shared_axes=r.choice([None, [1]])),
            lambda: L.ELU(r.uniform(0.5, 2)),
            lambda: L.Softmax(r.choice([1, -1])),
            lambda: r.choice([L.Dropout, L.SpatialDropout1D, L.GaussianNoise, L.GaussianDropout, L.AlphaDropout])(0.3),
        ]
    )()(x)


def recurrent(r, x, sequences=True):
    kind, units = r.choice([L.LSTM, L.GRU, L.SimpleRNN]), width(r)
    settings = {"go_backwards": r.random() < 0.25, "use_bias": coin(r), "dropout": r.choice([0, 0.2])}
    settings["activation"] = r.choice(["tanh", "tanh", "sigmoid", "relu", "linear"])
    if kind is not L.SimpleRNN:
        settings["recurrent_activation"] = r.choice(["sigmoid", "hard_sigmoid"])
    if kind is L.GRU:
        settings["reset_after"] = coin(r)
    layer, states = kind(units, return_sequences=sequences, **settings), 2 if kind is L.LSTM else 1
    if not settings["go_backwards"] and coin(r):
        layer, states = L.Bidirectional(layer, r.choice(["concat", "sum", "mul", "ave"])), 2 * states
    if r.random() < 0.25:
        return layer(x, initial_state=[L.Dense(units)(x[:, 0]) for _ in range(states)])
    return layer(x)


def attention(r, x):
    if coin(r):
        layer = L.MultiHeadAttention(
            2, width(r), r.choice([None, 2]), use_bias=coin(r), output_shape=r.choice([None, 3])
        )
        return layer(x, x, use_causal_mask=coin(r))
    layer = r.choice([L.Attention, L.AdditiveAttention])(use_scale=coin(r))
    return layer([x, L.Dense(x.shape[2])(x)], use_causal_mask=coin(r))


def merge(r, x):
    other = L.Conv1D(x.shape[2], 3, padding="same")(x)
    if coin(r):
        return r.choice([L.Add, L.Multiply])()([x, L.GlobalAveragePooling1D(keepdims=coin(r))(other)])
    layers = [
        L.Add(),
        L.Subtract(),
        L.Multiply(),
        L.Average(),
        L.Maximum(),
        L.Minimum(),
        L.Concatenate(r.choice([1, -1])),
    ]
    return r.choice(layers)([x, other])


def operation(r, x):
    axis, (_, steps, channels) = r.choice([1, 2, -1]), x.shape
    return r.choice(
        [
            lambda: x - r.choice([ops.mean, ops.max, ops.min, ops.amax, ops.var])(x, axis, keepdims=True),
            lambda: x * r.choice([ops.max, ops.min])(x, axis, keepdims=True, initial=r.uniform(-1, 1)),
            lambda: x / (1 + ops.std(x, 1, keepdims=True)),
            lambda: x + ops.expand_dims(ops.average(x, axis), axis),
            lambda: r.choice([ops.maximum, ops.minimum, ops.subtract, ops.add])(r.uniform(-1, 1), x),
            lambda: r.choice([ops.abs, ops.square, ops.tanh, ops.sin, ops.silu, ops.relu6, ops.negative, ops.selu])(x),
            lambda: r.choice([ops.softmax, ops.log_softmax, ops.flip])(x, axis),
            lambda: r.choice([ops.leaky_relu, ops.elu])(x, r.random()),
            lambda: ops.gelu(x, coin(r)),
            lambda: ops.clip(x, -r.random(), r.random()),
            lambda: ops.pad(x, [(0, 0), (1, 1), (0, 0)], r.choice(["constant", "reflect"])),
            lambda: ops.concatenate([x, 2 * x], axis),
            lambda: ops.sum(ops.stack([x, ops.tanh(x)], axis), axis),
            lambda: ops.concatenate(ops.split(x, [1], 1)[::-1], 1),
            lambda: ops.matmul(x, ops.matmul(ops.swapaxes(x, 1, 2), ops.tanh(x))) / steps,
            lambda: ops.reshape(ops.transpose(x, (0, 2, 1)), (-1, steps, channels)),
            lambda: ops.cast(x, "float32")[:, ::-1],
        ]
    )()


def head(r, x):
    x = r.choice(
        [
            L.Flatten(),
            L.GlobalAveragePooling1D(),
            L.GlobalMaxPooling1D(),
            lambda x: recurrent(r, x, sequences=False),
            lambda x: ops.average(x, axis=1),
        ]
    )(x)
    return L.Dense(r.randint(2, 4), r.choice([None, "softmax", "sigmoid"]))(x)


BLOCKS = (convolution, convolution, other_convolution, resizing, norm, norm, pointwise, recurrent, attention, merge)
BLOCKS += (operation, operation)


def random_model(seed):
    r = random.Random(seed)
    keras.utils.set_random_seed(seed)
    x = signal = keras.Input((r.randint(14, 24), r.randint(1, 4)))
    for _ in range(r.randint(3, 6)):
        x = r.choice(BLOCKS)(r, x)
    model = keras.Model(signal, head(r, x))
    values = np.random.default_rng(seed)
    for weight in model.weights:
        # Fresh norms and biases do nothing, which would hide a wrong translation.
        if np.ptp(weight.numpy()) == 0:
            weight.assign(weight.numpy() + values.uniform(-0.3, 0.3, weight.shape))
    return model
