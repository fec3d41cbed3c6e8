# OFDM for few users on large arrays, which random links seldom draw. Goes on from qpsk-snr-links.
format_version: 3
architecture: unfolded-snr
modulation: qpsk
layers: 24
dac: 1bit
mix_phases: [4, 4, 4, 8, 16]
freeze: [start, noise, steps]
antennas: 32
users: 2
fft_size: 32
subcarriers: 22
mix_links: 0.5
mix_share: 1
mix_sizes: [[128, 2], [256, 1], [256, 2], [256, 3], [400, 1]]
mix_kinds: [{taps: 2}, {taps: 2, correlation: 0.8}, {taps: 2, clustering: 0.9}, {taps: 4, clustering: 0.8}]
power_db: [-12, 6]
batch_channels: 2
steps: 1600
tune: 0
polish: 1
learning_rate: 0.007
validate_every: 1000
keep: last
