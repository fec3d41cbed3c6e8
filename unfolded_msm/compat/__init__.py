"""What only earlier releases need, and the guesses about users' code that programs rely on."""
