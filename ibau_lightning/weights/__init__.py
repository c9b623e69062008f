"""Weight files and hub folders, in and out: all that reads a suspect's bytes."""
