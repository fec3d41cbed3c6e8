# Taught by the LP, then tuned for BER. Makes checkpoints/qpsk.ckpt.
format_version: 1
modulation: qpsk
layers: 20
seed: 0
steps: 7000
imitate: 3
tune: 3
polish: 64
learning_rate: 0.01
batch_channels: 4
mix_share: 0.6
