# Makes checkpoints/16apsk-admm.ckpt.
format_version: 3
architecture: unfolded-admm
modulation: 16apsk
power_db: [10, 22]
mix_phases: [4, 4, 4, 4, 8, 16]
mix_bits: [2, 2, 3, 4]
steps: 1500
