# From the model that is blind to the power, by search alone. Makes checkpoints/16qam-snr-v1.ckpt.
# That was in release 0.2.0. Today this also trains the corrections, and so ends on other weights.
format_version: 2
architecture: unfolded-snr
init: 16qam
modulation: 16qam
steps: 4000
batch_channels: 10
tune: 0
polish: 1
learning_rate: 0.008
mix_share: 0.4
power_db: [0, 28]
