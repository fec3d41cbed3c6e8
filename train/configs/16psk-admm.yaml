# Makes checkpoints/16psk-admm.ckpt.
format_version: 3
architecture: unfolded-admm
modulation: 16psk
power_db: [10, 24]
