# Makes checkpoints/256qam-admm.ckpt.
format_version: 3
architecture: unfolded-admm
modulation: 256qam
power_db: [18, 30]
mix_phases: [4, 4, 4, 4, 8, 16]
mix_bits: [2, 2, 3, 4]
steps: 1500
