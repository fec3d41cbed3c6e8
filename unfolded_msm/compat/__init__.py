"""What only earlier releases need, and the guesses about users' code that their programs rely on.

Nothing here decides a new run of the shipped precoders. Each file serves one other folder.
"""
