# Smaller steps on random links. Makes checkpoints/qpsk-snr.ckpt, after
#   fit --config qpsk-snr-links --out runs/links
#   fit --config qpsk-snr-corners --init runs/links/last.ckpt --out runs/corners
#   fit --config qpsk-snr --init runs/corners/last.ckpt
format_version: 3
architecture: unfolded-snr
init: qpsk-snr-v1
modulation: qpsk
layers: 24
antennas: 128
users: 16
fft_size: 0
dac: 1bit
mix_phases: [4, 4, 4, 8, 16]
freeze: [start, noise, steps]
mix_links: 1
steps: 1200
tune: 0
polish: 1
learning_rate: 0.003
validate_every: 1000
keep: last
