# From the model that is blind to the power, by search alone. Makes checkpoints/qpsk-snr-v1.ckpt.
# QPSK is used at higher loads than the other modulations, and those need more layers.
# That was in release 0.2.0. Today this also trains the corrections, and so ends on other weights.
format_version: 2
architecture: unfolded-snr
init: qpsk
modulation: qpsk
layers: 24
steps: 3500
batch_channels: 8
tune: 0
polish: 1
learning_rate: 0.008
power_db: [-6, 18]
mix_sizes: [[16, 2], [16, 4], [32, 4], [32, 8], [48, 12], [48, 16], [48, 24], [64, 2], [64, 8], [80, 20], [96, 24], [128, 8], [128, 32], [256, 4]]
