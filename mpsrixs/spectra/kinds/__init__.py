"""One file for each spectroscopy, which gives its operators O1, O2 and H'."""
