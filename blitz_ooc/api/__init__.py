"""The operations behind the commands: options in, results out."""
