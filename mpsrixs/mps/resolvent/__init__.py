"""The intermediate state, (H' - E_G - z)^-1 O2 |G>, as a correction vector for all z at once."""
