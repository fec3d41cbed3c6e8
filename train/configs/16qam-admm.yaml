# Makes checkpoints/16qam-admm.ckpt.
format_version: 3
architecture: unfolded-admm
modulation: 16qam
power_db: [10, 20]
mix_phases: [4, 4, 4, 4, 8, 16]
mix_bits: [2, 2, 3, 4]
steps: 2000
