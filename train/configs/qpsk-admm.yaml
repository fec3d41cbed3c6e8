# Makes checkpoints/qpsk-admm.ckpt.
format_version: 3
architecture: unfolded-admm
modulation: qpsk
power_db: [0, 12]
