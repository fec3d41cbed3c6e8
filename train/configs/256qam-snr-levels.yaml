# The weights for levels. 256qam-snr-corners goes on from its result.
format_version: 3
architecture: unfolded-snr
init: 64qam-snr-v1
modulation: 256qam
users: 16
dac: 3bit
mix_bits: [2, 2, 3, 3, 4]
mix_share: 0
mix_links: 0.75
power_db: [16, 32]
steps: 4500
tune: 0
polish: 1
learning_rate: 0.011
validate_every: 1000
keep: last
