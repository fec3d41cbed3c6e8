# The corrections for phases, on random links. It starts from the result of 64qam-snr-corners.
format_version: 3
architecture: unfolded-snr
init: 64qam-snr-v1
modulation: 64qam
dac: 1bit
mix_phases: [4, 4, 4, 8, 16]
freeze: [start, noise, steps]
mix_links: 1
steps: 7000
tune: 0
polish: 1
learning_rate: 0.008
validate_every: 1000
keep: last
