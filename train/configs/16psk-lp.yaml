# Trained only to imitate the LP. Makes checkpoints/16psk-lp.ckpt.
format_version: 1
modulation: 16psk
layers: 20
seed: 0
steps: 800
imitate: 1
tune: 0
polish: 0
learning_rate: 0.01
batch_channels: 4
mix_share: 0.6
