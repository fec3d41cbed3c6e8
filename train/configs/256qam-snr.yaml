# The weights for phases, on random links. Makes checkpoints/256qam-snr.ckpt, after
#   fit --config 256qam-snr-levels --out runs/levels
#   fit --config 256qam-snr-corners --init runs/levels/last.ckpt --out runs/corners
#   fit --config 256qam-snr --init runs/corners/last.ckpt
format_version: 3
architecture: unfolded-snr
init: 64qam-snr-v1
modulation: 256qam
users: 16
layers: 26
dac: 1bit
mix_phases: [4, 4, 4, 8, 16]
mix_links: 1
steps: 7000
tune: 0
polish: 1
learning_rate: 0.008
validate_every: 1000
keep: last
