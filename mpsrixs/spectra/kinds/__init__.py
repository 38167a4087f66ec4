"""The spectroscopies: the operators O1, O2 and H' of each, and the table of their names."""
