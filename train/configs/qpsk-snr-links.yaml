# Its predecessor, with corrections learned on random links. qpsk-snr-corners goes on from it.
format_version: 3
architecture: unfolded-snr
init: qpsk-snr-v1
modulation: qpsk
layers: 24
dac: 1bit
mix_phases: [4, 4, 4, 8, 16]
freeze: [start, noise, steps]
mix_links: 1
steps: 6000
tune: 0
polish: 1
learning_rate: 0.008
validate_every: 1000
keep: last
