"""Compare the network with its variants and rivals. Run with --help for the flags."""

from unfolded_msm.cli.main import script

if __name__ == "__main__":
    script("study")
