# Trained only to imitate the LP. Makes checkpoints/qpsk-lp.ckpt.
format_version: 1
modulation: qpsk
layers: 20
seed: 0
steps: 800
imitate: 1
tune: 0
polish: 0
learning_rate: 0.01
batch_channels: 4
mix_share: 0.6
