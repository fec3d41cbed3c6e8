# C2PO with learned steps, for 128 x 16. Makes checkpoints/16qam-c2po.ckpt.
format_version: 2
architecture: learned-c2po
modulation: 16qam
