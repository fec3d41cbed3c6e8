# Makes checkpoints/8psk-admm.ckpt.
format_version: 3
architecture: unfolded-admm
modulation: 8psk
power_db: [4, 18]
