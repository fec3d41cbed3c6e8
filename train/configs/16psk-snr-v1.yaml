# From the model that is blind to the power, by search alone. Makes checkpoints/16psk-snr-v1.ckpt.
# That was in release 0.2.0. Today this also trains the corrections, and so ends on other weights.
format_version: 2
architecture: unfolded-snr
init: 16psk
modulation: 16psk
steps: 3000
tune: 0
polish: 1
learning_rate: 0.008
