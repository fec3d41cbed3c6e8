# From the model that is blind to the power, by search alone. Makes checkpoints/qpsk-snr.ckpt.
format_version: 2
architecture: unfolded-snr
init: qpsk
modulation: qpsk
steps: 3000
tune: 0
polish: 1
learning_rate: 0.008
power_db: [-6, 20]
