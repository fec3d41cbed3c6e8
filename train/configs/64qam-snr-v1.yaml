# Smaller steps, with large arrays in the mix. Makes checkpoints/64qam-snr-v1.ckpt, after
#   fit --config 64qam-snr-first --out runs/first
#   fit --config 64qam-snr-v1 --init runs/first/last.ckpt
# That was in release 0.2.0. Today this also trains the corrections, and so ends on other weights.
format_version: 2
architecture: unfolded-snr
modulation: 64qam
users: 8
layers: 26
steps: 1800
batch_channels: 6
tune: 0
polish: 1
learning_rate: 0.005
mix_share: 0.65
power_db: [6, 28]
mix_sizes: [[32, 2], [32, 4], [64, 4], [64, 8], [128, 4], [128, 16], [220, 16], [256, 8], [256, 16], [384, 24], [512, 8], [512, 16], [1024, 16]]
mix_kinds: [{}, {}, {}, {correlation: 0.7}, {shadowing_db: 8.0}, {rician_k: 10.0, shadowing_db: 4.0}, {clustering: 0.9, correlation: 0.9}]
