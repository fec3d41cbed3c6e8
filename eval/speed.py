"""Time the precoders against linprog. Run with --help for the flags."""

from unfolded_msm.cli.main import script

if __name__ == "__main__":
    script("speed")
