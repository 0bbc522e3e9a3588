"""Small Keras models that between them use every layer that is translated."""

import keras
import numpy as np
from keras import layers as L


def as_if_trained(model):
    random = np.random.default_rng(0)
    for weight in model.weights:
        if weight.name in ("gamma", "moving_variance"):
            weight.assign(random.uniform(0.5, 1.5, weight.shape))
        elif weight.name in ("bias", "beta", "moving_mean", "alpha"):
            weight.assign(random.uniform(-0.3, 0.3, weight.shape))
    return model


def chain(shape, *layers):
    return keras.Sequential([keras.Input(shape), *layers])


def wired(shape, body):
    signal = keras.Input(shape)
    return keras.Model(signal, body(signal))


def classifier():
    return chain(
        (50, 3),
        L.Conv1D(8, 5, strides=2, padding="same"),
        L.BatchNormalization(),
        L.ReLU(),
        L.MaxPooling1D(3, 2, padding="same"),
        L.SeparableConv1D(8, 3, depth_multiplier=2, activation="relu6"),
        L.AveragePooling1D(4, 1, padding="same"),
        L.Dropout(0.5),
        L.Flatten(),
        L.Dense(12, activation="tanh"),
        L.Dense(4, activation="softmax"),
    )


def residual():
    def body(x):
        x = L.Conv1D(8, 3, padding="causal", dilation_rate=2, activation="relu")(x)
        y = L.LeakyReLU(0.1)(L.Conv1D(8, 4, padding="same", use_bias=False)(x))
        gate = L.Dense(8, activation="sigmoid")(L.GlobalAveragePooling1D()(y))
        x = L.Subtract()([L.Add()([x, L.Multiply()([y, gate])]), L.DepthwiseConv1D(3, padding="same")(x)])
        return L.Dense(2)(L.Concatenate()([L.GlobalMaxPooling1D()(x), L.GlobalAveragePooling1D()(x)]))

    return wired((49, 2), body)


def u_net():
    def body(x):
        skip = L.Conv1D(4, 3, padding="same", activation="elu")(x)
        low = L.Conv1D(6, 3, activation="relu")(L.ZeroPadding1D((1, 2))(L.MaxPooling1D()(skip)))
        low = L.Cropping1D((1, 0))(low)
        up = [L.Conv1DTranspose(4, 5, strides=2, padding="same")(low), L.UpSampling1D()(low), skip]
        return L.Conv1D(1, 1, activation="sigmoid")(L.Concatenate()(up))

    return wired((48, 1), body)


def eeg_net():
    return chain(
        (4, 64, 1),
        L.Conv2D(4, (1, 8), padding="same", use_bias=False),
        L.BatchNormalization(scale=False),
        L.DepthwiseConv2D((4, 1), depth_multiplier=2),
        L.ELU(),
        L.AveragePooling2D((1, 4)),
        L.SeparableConv2D(6, (1, 4), padding="same"),
        L.Permute((3, 1, 2)),
        L.Reshape((-1,)),
        L.Dense(3, activation="softmax"),
    )


def recurrent():
    return chain(
        (12, 3),
        L.Bidirectional(L.LSTM(4, return_sequences=True)),
        L.GRU(5, return_sequences=True, go_backwards=True),
        L.SimpleRNN(4, return_sequences=True),
        L.Bidirectional(L.GRU(3, reset_after=False, recurrent_activation="hard_sigmoid"), merge_mode="ave"),
        L.RepeatVector(3),
        L.LSTM(4, activation="relu", return_sequences=True),
        L.TimeDistributed(L.Dense(2)),
    )


def subsequences():
    inner = chain((16, 3), L.Conv1D(4, 3), L.BatchNormalization(), L.MaxPooling1D(), L.Flatten())
    return chain((64, 3), L.Reshape((4, 16, 3)), L.TimeDistributed(inner), L.LSTM(4), L.Dense(2))


def attention():
    def body(x):
        x = L.Conv1D(8, 4, strides=4, activation="gelu")(L.Normalization(mean=[1, 2], variance=[4, 9])(x))
        x = L.LayerNormalization()(x + L.MultiHeadAttention(2, 3)(x, x, use_causal_mask=True))
        x = L.GroupNormalization(2)(L.Attention(use_scale=True)([x, x]))
        shares = L.Softmax()(L.Flatten()(L.Dense(1)(x)))
        return L.Dense(2)(L.Dot(1)([shares, L.PReLU(shared_axes=[1])(x)]))

    return wired((32, 2), body)


def nested():
    def body(x):
        inner = wired((32, 4), lambda y: L.BatchNormalization()(L.Conv1D(4, 3, padding="same", activation="swish")(y)))
        x = inner(inner(L.Conv1D(4, 1)(L.Rescaling(0.5, 1)(x))))
        x = L.Conv1D(3, 3, data_format="channels_first")(keras.ops.transpose(x, (0, 2, 1)))
        return keras.ops.mean(1 - x[:, :, 2:-2:2] / 2, axis=-1) * keras.ops.expand_dims(x[..., 0, 0], 1)

    return wired((32, 1), body)


def made(build):
    keras.utils.set_random_seed(0)
    return as_if_trained(build())
