"""The time that each command takes, and a record of what each one answers."""
