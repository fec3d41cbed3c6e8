# From the model that is blind to the power, by search alone. 64qam-snr-v1.yaml goes on from its result.
format_version: 2
architecture: unfolded-snr
init: 64qam
modulation: 64qam
steps: 8000
tune: 0
polish: 1
learning_rate: 0.013
mix_share: 0.4
power_db: [0, 28]
users: 8
layers: 26
