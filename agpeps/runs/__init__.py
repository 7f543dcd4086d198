"""Work in pieces that can be saved: a file for each kind of stage."""
