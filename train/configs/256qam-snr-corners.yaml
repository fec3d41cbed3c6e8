# Levels for few, alike users on large arrays, which random links seldom draw. Goes on from 256qam-snr-levels.
format_version: 3
architecture: unfolded-snr
modulation: 256qam
dac: 3bit
mix_bits: [2, 2, 2, 3, 3, 4]
mix_links: 0.4
mix_share: 0.8
mix_sizes: [[128, 2], [128, 3], [256, 1], [256, 2], [256, 3], [256, 6], [480, 1], [480, 2], [480, 3]]
mix_kinds: [{rician_k: 50.0}, {clustering: 0.8}, {clustering: 0.9}, {clustering: 0.97, correlation: 0.9}]
power_db: [8, 28]
batch_channels: 3
steps: 2500
tune: 0
polish: 1
learning_rate: 0.006
validate_every: 1000
keep: last
