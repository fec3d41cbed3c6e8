# Smaller steps, a third of them at the main size. Makes checkpoints/64qam-snr.ckpt, after
#   fit --config 64qam-snr-levels --out runs/levels
#   fit --config 64qam-snr-corners --init runs/levels/last.ckpt --out runs/corners
#   fit --config 64qam-snr-links --init runs/corners/last.ckpt --out runs/links
#   fit --config 64qam-snr --init runs/links/last.ckpt
format_version: 3
architecture: unfolded-snr
init: 64qam-snr-v1
modulation: 64qam
users: 8
layers: 26
dac: 1bit
mix_phases: [4, 4, 4, 4, 8, 16]
freeze: [start, noise, steps]
mix_share: 0
mix_links: 0.65
power_db: [12, 26]
steps: 3000
tune: 0
polish: 1
learning_rate: 0.004
validate_every: 1000
keep: last
