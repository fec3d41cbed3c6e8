# Tuned for BER with one gain for each user. Makes checkpoints/64qam.ckpt.
format_version: 2
modulation: 64qam
layers: 20
steps: 1800
imitate: 0
tune: 1
polish: 8
mix_share: 0.5
mix_phases: [4, 4, 4, 8]
users: 8
